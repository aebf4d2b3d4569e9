"""Finds the fields in the shape of a time.

A cell's shape is its text with every digit replaced by 0, such as "00-Mar-00 00:00". A million
cells have only a few shapes, so each shape can be taken apart with care. Every piece that is
understood is blanked out, and a shape is refused if anything is left.
"""

import itertools
import re
import unicodedata
from typing import NamedTuple

from . import _words as words
from . import _zones as zones
from ._words import HALF, MONTH, WEEKDAY, Meaning, Vocabulary

Digits = range  # Which of a cell's digits make up a field, counted from the left.


class Shape(NamedTuple):
    fields: dict[str, Digits]  # Those whose meaning is certain, such as "hour".
    numbers: list[Digits]  # The others, which belong to the date.
    phrases: list[list[str]]  # Runs of words, not yet looked up.
    sides: list[int]  # For each phrase: -1 just before the clock, 1 just after it, or else 0.
    zone: str  # With 0 for each of `fields["zone"]`.
    has_basic_date: bool  # Eight digits, which were taken for year, month and day.


class NotUnderstood(ValueError):
    """Says what is wrong with a shape."""


# What databases and programming languages put around a time.
_WRAPPERS = re.compile(
    r"(?i)^(?:L?DTL?|L?DATE_AND_TIME|L?DATE|D)#|(?<= )(?:L?TOD|L?TIME_OF_DAY)#"
    r"|^(?:\w+\.)?(?:Timestamp|datetime00|datetime|date)(?= ?[('])|^\{ts|^=|\btz=|, ?freq='\w+'"
    r"| m=[+-]0+\.0+$"
)
_FRACTION = r"(?:(?:[.,']| (?=000$)|(?P<colon>:))(?P<fraction>0+(?:[._]000)*))?"
_COLON_CLOCK = rf"(?P<hour>00?):(?P<minute>00|0(?=:))(?::(?P<second>00?){_FRACTION})?(?!0)"
_BASIC_CLOCK = r"(?P<hour>00)(?P<minute>00)(?:(?P<second>00)(?:[.,_]?(?P<fraction>0+))?)?(?!0)"
_MARKED_CLOCK = (
    r"(?P<hour>00?)(?P<mark>[._-])(?P<minute>00)"
    r"(?:(?P=mark)(?P<second>00)(?:[.,_-](?P<fraction>0+))?)?(?!0)"
)
# What shows that the 12.35.00 before it is a clock: a zone, or a date with its month's name.
_AFTER_CLOCK = (
    r" ?(?:[+-]00:?00|[A-Z]{3,5}|[A-Z]\w+/[\w/]+)$"
    r"| .*(?:00?[ -][^\W\d]{3,}\.?[ -]|[^\W\d]{3,}\.? 00?,? )0000"
)
_WHOLE_DATE = r"(?:0+[-./_ ]+(?:0+[月월]?|[^\W\d]+)[-./_ ]+0+|[^\W\d]+\.? 0+,? 0000|0{8})"
_BASIC_DATE = r"(?P<year>0000)(?P<month>00)(?P<day>00)"
# The first that fits is taken. Those with a colon come late, as an offset would pass for one.
_CLOCKS = [
    re.compile(pattern)
    for pattern in (
        r"\\?/Date\((?P<epoch>0+)(?:[+-]0000)?\)\\?/",  # The offset does not shift this epoch.
        r"\((?P<year>0000), (?P<month>00?), (?P<day>00?)(?:, (?P<hour>00?), (?P<minute>00?)"
        r"(?:, (?P<second>00?)(?:, (?P<microsecond>0+))?)?)?",
        r"^(?P<year>0000)[ ,]+(?P<month>00?)[ ,]+(?P<day>00?)[ ,]+(?P<hour>00?)[ ,]+(?P<minute>00?)"
        r"(?:[ ,]+(?P<second>00?)(?:\.(?P<fraction>0+))?)?$",
        rf"^\W*{_BASIC_DATE}[Tt_ -]?{_BASIC_CLOCK}",
        rf"(?P<keep>^\W*(?:00?[-/]?[^\W\d]{{3}}[-/]?00|0000:00:00))[: ]{_COLON_CLOCK}",
        rf"^{_MARKED_CLOCK}(?=[^0]* (?:00?[-./]00?[-./]0000|0000[-./]|00?[-/]))(?![^0]* 00-00-00$)",
        rf"^(?=00?\.00\.00(?!0)){_MARKED_CLOCK}(?={_AFTER_CLOCK})",
        rf"(?P<keep>^0{{6}})[Tt_ ]{_BASIC_CLOCK}(?![^+-]*:)",
        rf"(?P<keep>^[^0]*{_WHOLE_DATE}[^0:+]+?){_MARKED_CLOCK}(?!:)",
        rf"(?P<keep>^[^0]*{_WHOLE_DATE}|W000|W00-0|0000-?000)[Tt_ ]{_BASIC_CLOCK}(?![^+-]*:)",
        r"(?P<hour>00?) ?[时時点點시] ?(?:(?P<minute>00?) ?[分분])?"
        r"(?: ?(?P<second>00?)(?:\.(?P<fraction>0+))? ?[秒초])?",
        r"(?<![0:])(?P<hour>00?) ?[hH] ?(?P<minute>00)(?: ?(?:min|mn|m|:))?"
        r"(?: ?(?P<second>00)(?:[.,](?P<fraction>0+))?(?: ?s\b|(?![0/.-])))?(?!0)",
        rf"(?<!0){_COLON_CLOCK}",
        rf"(?P<keep>^[^0]*{_WHOLE_DATE},?)[T ](?P<hour>00?)(?!0|[-./]0)",
    )
]
_DATES = [
    re.compile(pattern)
    for pattern in (
        r"(?P<year>0000|00) ?[年년] ?(?P<month>00?) ?[月월] ?(?P<day>00?) ?[日일号]?",
        r"(?<!0)(?P<day>00?)-(?P<month>00?) ?[月월] *-(?P<year>0000|00)",
        r"(?P<year>0000)-?W(?P<week>00)-?(?P<weekday>0)(?!0)",
        rf"(?<!0){_BASIC_DATE}(?!0)",
        r"^[^0]*?(?P<year>0000)-?(?P<ordinal>000)(?=[^0]*$)",
    )
]
_PYTHON_ZONE = re.compile(
    r"tzinfo=(?:[\w.]*(?:utc|UTC)(?:\(\))?|<UTC>|[\w.]*ZoneInfo\(key='(?P<region>[^']+)'\)"
    r"|[\w.]*timezone\([\w.]*timedelta\((?P<behind>days=-0, )?seconds=(?P<ahead>0+)\)(, '\w+')?\))"
)
# Beside an offset, a name says nothing more: JavaScript, Java, Go and pandas write both.
_OFFSET = re.compile(
    r"(?:\b(?!UTC|GMT)[A-Z]{2,3}T ?(?=[+-]))?"
    r"(?P<zone>(?:(?i:UTC|GMT) ?[+-] ?|[+-])00?(?::?00)?(?::00)?|(?<![^\W\d])Z(?=\[))"
    r"(?![0./:-])(?: ?\(.*\)| ?\[.*\]| (?![AP]M)[A-Z]{3,5}\b| [+-]0+$|', +'[^']+'"
    r"| [A-Z]\w+/[\w/]+)?"
)
_ZONE_NAME = re.compile(
    r"[A-Z][A-Za-z]+(?:/[A-Za-z][\w+-]*)+|[A-Z]{3}0[A-Z]{3}"
    r"|\b(?!(?:AM|PM) )(?:[A-Z][A-Za-z.]* )+Time\b|[^\W\d]+ [^\W\d]*[Zz]eit\b"
    r"|\b[ECMP]T\b"
)
_ABBREVIATION = re.compile(
    r"(?<![^\W\d])(?:[A-Z]{3,5}|[a-z]{2,3}t$|ChST|UT|(?i:utc|gmt|z))(?![^\W\d])"
)
_PUNCTUATION = " \t-./,_:;'\"()[]{}#@|،、॰"
_LONGEST_PHRASE = 4  # In words, as "de la tarde" has three.
_MOST_WORDS = 10  # More make a sentence, and would be slow to try in every sense.


def normalized(shape: str) -> str:
    """Without wide forms, odd spaces and dashes, and invisible marks of direction."""
    visible = "".join(letter for letter in shape if unicodedata.category(letter) != "Cf")
    return re.sub("[\u2010-\u2015\u2212]", "-", unicodedata.normalize("NFKC", visible))


class _Remainder:
    """A shape, of which more and more is blanked out."""

    def __init__(self, shape: str) -> None:
        self.whole = self.text = shape
        self.fields: dict[str, Digits] = {}

    def digits(self, start: int, end: int) -> Digits:
        return range(self.whole.count("0", 0, start), self.whole.count("0", 0, end))

    def take(self, found: re.Match[str]) -> None:
        for name, text in found.groupdict().items():
            if text and name not in ("keep", "mark"):
                self.fields[name] = self.digits(*found.span(name))
        start = found.end("keep") if "keep" in found.groupdict() else found.start()
        blanks = " " * (found.end() - start - 1) + "|"  # The bar parts the words around it.
        self.text = self.text[:start] + blanks + self.text[found.end() :]

    def take_first(self, patterns: list[re.Pattern[str]]) -> re.Match[str] | None:
        for pattern in patterns:
            if found := pattern.search(self.text):
                self.take(found)
                return found
        return None


def take_apart(shape: str) -> Shape:
    rest = _Remainder(normalized(shape))
    if re.search("[1-9]", rest.text) or rest.text.count("0") != shape.count("0"):
        raise NotUnderstood("is in no known form")  # It has signs such as ² or ½.
    for wrapper in _WRAPPERS.finditer(rest.whole):
        start, end = wrapper.span()
        rest.text = rest.text[:start] + " " * (end - start) + rest.text[end:]
    clock = rest.take_first(_CLOCKS)
    if re.fullmatch("00?:00[.,]0+", rest.whole):
        raise NotUnderstood(
            "has only minutes and seconds, as when a spreadsheet has cut off the rest; "
            "export the log again, with whole times"
        )
    if "year" not in rest.fields:
        rest.take_first(_DATES)
    zone = _take_zone(rest, clock.end() if clock else None)
    numbers = [rest.digits(*found.span()) for found in re.finditer("0+", rest.text)]
    if clock and [len(number) for number in numbers] == [6]:  # A date such as 260316.
        numbers = [numbers[0][at : at + 2] for at in (0, 2, 4)]
    marked = "".join("a" if words.is_letter(letter) else letter for letter in rest.text)
    if strange := set(marked) - set(f"a0{_PUNCTUATION}"):
        raise NotUnderstood(f"has {min(strange)!r}, which is not understood")
    phrases = [
        [rest.text[slice(*word.span())] for word in re.compile("a+").finditer(marked, *run.span())]
        for run in re.finditer("a[^0|]*", marked)
    ]
    if sum(map(len, phrases)) > _MOST_WORDS:
        raise NotUnderstood("is in no known form")
    sides = [_side(run, clock) for run in re.finditer("a[^0|]*", marked)]
    has_basic_date = "day" in rest.fields and bool(re.match("[^0]*0{8}", rest.whole))
    return Shape(rest.fields, numbers, phrases, sides, zone, has_basic_date)


def _side(phrase: re.Match[str], clock: re.Match[str] | None) -> int:
    if clock is None or "hour" not in clock.groupdict():
        return 0
    if phrase.start() >= clock.end():
        return 0 if "0" in phrase.string[clock.end() : phrase.start()] else 1
    return 0 if "0" in phrase.string[phrase.start() : clock.start("hour")] else -1


def _take_zone(rest: _Remainder, clock_end: int | None) -> str:
    if "epoch" in rest.fields:
        return "UTC"
    if found := _PYTHON_ZONE.search(rest.text):
        rest.take(found)
        return "" if found["ahead"] else found["region"] or "UTC"
    if clock_end is None:
        found = re.search(r"(Z|UTC|GMT)$", rest.text)
    else:
        for found in _OFFSET.finditer(rest.text, clock_end):
            # Otherwise it is the end of a date that follows the clock, as in 16-Mar-26.
            before = rest.text[found.start() - 1]
            if (found[0][0] not in "+-" and before != "/") or before in " |M":
                rest.take(found)
                return found["zone"]
        found = _ZONE_NAME.search(rest.text, clock_end)
        names = _ABBREVIATION.finditer(rest.text, clock_end)
        found = found or next((name for name in names if _is_abbreviation(name)), None)
    if not found:
        return ""
    rest.fields["zone"] = rest.digits(*found.span())
    rest.take(found)
    return found[0]


def _is_abbreviation(found: re.Match[str]) -> bool:
    if words.key(found[0]) in words.english():
        return False
    # One that no table has is still a zone, for --timezone to settle, if it ends the cell.
    is_last = not found.string[found.end() :].strip(" )]")
    return zones.is_zone(found[0]) or (is_last and found[0].endswith("T"))


def _senses(phrase: list[str], vocabulary: Vocabulary) -> list[list[Meaning]] | None:
    """What each word, or group of words, may mean. None if one is unknown."""
    if not phrase:
        return []
    for length in range(min(len(phrase), _LONGEST_PHRASE), 0, -1):
        meanings = vocabulary.get(words.key("".join(phrase[:length])))
        if meanings and (others := _senses(phrase[length:], vocabulary)) is not None:
            return [meanings, *others]
    return None


def read_words(shape: Shape, vocabulary: Vocabulary) -> dict[str, int] | None:
    """The month, weekday and half of the day that the words give. None if they make no sense."""
    senses = []
    for phrase, side in zip(shape.phrases, shape.sides, strict=True):
        if (found := _senses(phrase, vocabulary)) is None:
            return None
        # Away from the clock, "Sa" is the German Saturday and not the Vietnamese morning.
        senses += [[one for one in sense if side or one.kind != HALF] for sense in found]
    # The Spanish "mar" is March if the numbers lack a month, and otherwise Tuesday.
    needs_month = len(shape.numbers) in (1, 2)
    fitting = []
    for meanings in itertools.product(*senses):
        telling = [meaning for meaning in meanings if meaning.kind in (MONTH, WEEKDAY, HALF)]
        said = {meaning.kind: meaning.value for meaning in telling}
        if len(said) == len(telling):
            fitting.append(said)
    return max(fitting, key=lambda said: (MONTH in said) == needs_month, default=None)
