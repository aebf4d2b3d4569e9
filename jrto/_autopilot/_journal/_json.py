"""An event's detail as JSON that any parser accepts.

Python writes three things that others refuse. An infinity is stored as 9e999, a number too large
for any float, and NaN as null, which is how SQLite spells them too. Half of a surrogate pair, which
is what Python makes of a byte that it cannot decode, is spelt out with a backslash.
"""

import json
import re
from typing import Any, TypeAlias

import numpy as np

Detail: TypeAlias = dict[str, Any]  # A JSON object, whose keys depend on the event's kind.

_NOT_FINITE = {"Infinity": "9e999", "NaN": "null"}
# Strings are matched whole, so that these words are left alone within them.
_STRING_OR_NOT_FINITE = re.compile(r'"[^"\\]*(?:\\.[^"\\]*)*"|Infinity|NaN')


def encoded(detail: object) -> str:
    """As JSON, with arrays as lists."""
    return made_valid(json.dumps(detail, default=lambda array: np.asarray(array).tolist()))


def made_valid(text: str) -> str:
    """Valid JSON, from what `json.dumps` has written."""
    return _STRING_OR_NOT_FINITE.sub(_valid_token, text)


def as_unicode(text: str) -> str:
    """The text with its lone surrogates spelt out."""
    return text.encode("utf-8", "backslashreplace").decode("utf-8")


def _valid_token(match: re.Match[str]) -> str:
    token = match[0]
    may_hold_surrogate = "\\ud" in token
    if may_hold_surrogate:
        return json.dumps(as_unicode(json.loads(token)))
    return _NOT_FINITE.get(token, token)
