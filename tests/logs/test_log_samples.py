"""The same fourteen rows, as historians, controllers and spreadsheets export them."""

import json
from pathlib import Path

import numpy as np
import pandas
import pytest

import jrto

FOLDER = Path(__file__).parent.parent / "data" / "logs"
FORMS = json.loads((FOLDER / "forms.json").read_text("utf-8"))
CLEAN = pandas.read_csv(FOLDER / "clean.csv", parse_dates=["time"])
PROBLEM = jrto.Problem(
    lambda x: x[0] * np.ones(3),
    lambda x, y: y[0],
    lower=0,
    upper=30,
    disturbances=[0.1],
    input_names=["F_B"],
    disturbance_names=["d"],
    output_names=["F_G", "F_P", "F_D"],
)


def assert_clean(log, bad):
    expected = CLEAN.drop(bad)
    np.testing.assert_array_equal(log.time, expected["time"])
    np.testing.assert_array_equal(np.hstack([log.x, log.y]), expected.iloc[:, 1:])


@pytest.mark.parametrize("name", FORMS)
def test_each_sample_gives_the_clean_rows_or_is_refused(name):
    form = FORMS[name]
    if form["refuse"]:
        with pytest.raises(ValueError, match="round"):
            jrto.read_log(FOLDER / name, PROBLEM, **form["options"])
        return
    assert_clean(jrto.read_log(FOLDER / name, PROBLEM, **form["options"]), form["bad"])
    if form["options"]:
        assert_clean(jrto.read_log(FOLDER / name, PROBLEM), form["bad"])
