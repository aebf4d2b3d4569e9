"""From a table of text to the cells of each signal.

The head of the file gives a `Plan`: where the header is, and which columns hold each signal's
values, times, quality and unit. `collect` then goes once through the file and keeps those cells.
"""

from ._collect import collect
from ._plan import make_plan
from ._records import Column, Plan, Request, Source, make_request
from ._rows import STOP, Rows

__all__ = [
    "STOP",
    "Column",
    "Plan",
    "Request",
    "Rows",
    "Source",
    "collect",
    "make_plan",
    "make_request",
]
