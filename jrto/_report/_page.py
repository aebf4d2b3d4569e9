"""Fills the page's template, and puts the file in place."""

import base64
import functools
import hashlib
import os
import uuid
from pathlib import Path
from typing import TYPE_CHECKING

from jrto._autopilot._journal._store import FilePath
from jrto._version import __version__

from . import _figures, _tables
from ._chart import as_date
from ._facts import Facts, now

if TYPE_CHECKING:
    import jinja2

_BEGINNING = b'<!DOCTYPE html>\n<html lang="en" data-made-by="jrto">'
_PAGE_SUFFIXES = ".html", ".htm"


def rendered(facts: Facts) -> str:
    advice, data_time = facts.advice or {}, facts.data_time
    has_age = facts.is_dated and data_time is not None
    script = _templates().get_template("age.js").render()
    return (
        _templates()
        .get_template("page.html")
        .render(
            facts=facts,
            advice=advice,
            cost_unit=facts.names.unit(facts.names.cost),
            gain=_tables.with_deviation(advice.get("saving"), advice.get("saving_std")),
            expected_cost=_tables.with_deviation(advice.get("cost"), advice.get("cost_std")),
            measured_cost=_tables.measured_cost(facts.last_measured),
            notices=_tables.notices(facts),
            set_points=_tables.set_points(facts),
            margins=_tables.margins(facts),
            experiments=_tables.experiments(facts),
            signal_charts=_figures.signal_charts(facts),
            campaign_charts=_figures.campaign_charts(facts),
            model_charts=_figures.model_charts(facts),
            deviations=_figures.DEVIATIONS,
            data_time=_tables.time_text(facts, data_time) if data_time else None,
            data_date=as_date(data_time or 0) if has_age else None,
            written=now(),
            moment=_tables.moment,
            script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
            version=__version__,
        )
    )


@functools.cache
def _templates() -> "jinja2.Environment":
    import jinja2

    return jinja2.Environment(
        loader=jinja2.PackageLoader(__package__, "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )


def checked_page_path(path: FilePath) -> Path:
    """The file behind any links. A slip of the keyboard must not cost a journal or a log."""
    name, target = repr(os.fsdecode(path)), Path(os.path.realpath(path))
    if not target.parent.is_dir():
        raise ValueError(f"the report {name} cannot be written: the folder does not exist")
    if not target.exists():
        return target
    if not target.is_file():
        raise ValueError(f"the report {name} cannot be written: it is no regular file")
    with target.open("rb") as file:
        beginning = file.read(len(_BEGINNING))
    if beginning not in (b"", _BEGINNING) and target.suffix.lower() not in _PAGE_SUFFIXES:
        raise ValueError(f"the report would overwrite {name}, which is no HTML page")
    return target


def write_page(facts: Facts, path: FilePath) -> None:
    """A reader finds the old page or the new one, and never a part."""
    target = checked_page_path(path)
    content = rendered(facts).encode("utf-8", "backslashreplace")
    draft = target.with_name(f".{uuid.uuid4().hex}.part")
    try:
        draft.write_bytes(content)
        draft.replace(target)
    except OSError as error:
        cause = error.strerror or error
        raise OSError(f"the report {os.fsdecode(path)!r} cannot be written: {cause}") from error
    finally:
        draft.unlink(missing_ok=True)
