import dataclasses

import pytest
from log_forms import RIGHT, Expect, Verdict, judge
from makers import FORMS
from makers_table import TIMES, VALUES


@pytest.mark.parametrize("form", FORMS, ids=lambda form: form.name)
def test_a_makers_form_is_read_or_rightly_refused(form, tmp_path):
    verdict, reason = judge(form, TIMES, VALUES, tmp_path)
    assert verdict in RIGHT, f"The file {form.expect.value}, and was {verdict.value}: {reason}"


@pytest.mark.parametrize("form", [form for form in FORMS if form.answer], ids=lambda form: form.name)
def test_the_answer_reads_a_form_even_if_it_is_not_asked_for(form, tmp_path):
    answered = dataclasses.replace(form, expect=Expect.READ, options=form.options | form.answer)
    assert judge(answered, TIMES, VALUES, tmp_path) == (Verdict.READ, "")
