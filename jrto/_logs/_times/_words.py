"""The words in dates: months, weekdays, halves of the day, and those that only join the numbers.

English needs no data. The other languages come from the Unicode locale data (CLDR) in Babel, which
is loaded only when a word is not English.
"""

import functools
import re
import unicodedata
from collections.abc import Iterator
from typing import NamedTuple

import dateutil.parser

MONTH, WEEKDAY, HALF, FILLER = "month", "weekday", "half", "filler"


class Meaning(NamedTuple):
    kind: str
    value: int = 0  # January is 1, Monday is 0, and the afternoon is 12.


Vocabulary = dict[str, list[Meaning]]

# Scripts and regions whose names differ from those of the language's main locale.
_VARIANTS = ("ar_DZ", "ar_MA", "ar_SY", "de_AT", "es_PE", "pt_PT", "sr_Latn", "zh_Hant")
# Spellings of Windows and of the C library that CLDR lacks.
_OTHER_SPELLINGS = {
    "de": {"mrz": Meaning(MONTH, 3), "uhr": Meaning(FILLER)},
    "fi": {"klo": Meaning(FILLER)},
    "nl": {"uur": Meaning(FILLER)},
    "ms": {"pg": Meaning(HALF, 0), "ptg": Meaning(HALF, 12)},
    "th": dict.fromkeys(("พ.ศ.", "ค.ศ.", "น."), Meaning(FILLER)),  # A year's size tells its era.
    "sv": {"den": Meaning(FILLER)},
}
# The periods of the day that lie wholly in one half of it.
_HALVES = {"am": 0, "pm": 12, "morning1": 0, "morning2": 0, "afternoon2": 12, "evening1": 12}
_ENGLISH_FILLERS = ("t", "at", "of", "on", "st", "nd", "rd", "th", "h", "hrs")
_SHORTEST_ABBREVIATION = 3
_LATIN_AND_GREEK_ACCENTS = re.compile("[\u0300-\u036f]")


def is_letter(character: str) -> bool:
    """Marks count, since they are the vowels of Thai and of the Indian scripts."""
    return unicodedata.category(character)[0] in "LM"


def key(text: str) -> str:
    """The letters alone, without case and accents."""
    plain = _LATIN_AND_GREEK_ACCENTS.sub("", unicodedata.normalize("NFKD", text).casefold())
    return "".join(filter(is_letter, plain)).replace("ı", "i")


@functools.cache
def english() -> Vocabulary:
    names = dateutil.parser.parserinfo
    words = {word: [Meaning(FILLER)] for word in _ENGLISH_FILLERS}
    words |= {word: [Meaning(HALF, 0)] for word in ("am", "a")}
    words |= {word: [Meaning(HALF, 12)] for word in ("pm", "p")}
    for kind, first, table in ((MONTH, 1, names.MONTHS), (WEEKDAY, 0, names.WEEKDAYS)):
        for value, spellings in enumerate(table, first):
            words |= {key(spelling): [Meaning(kind, value)] for spelling in spellings}
    return words


def languages_of(territory: str) -> set[str]:
    from babel.languages import get_official_languages

    return set(get_official_languages(territory, de_facto=True))


@functools.cache
def languages() -> tuple[str, ...]:
    """Those that are official in some country. Rarer ones would only add false ambiguities."""
    from babel import core, localedata

    official = set().union(*map(languages_of, core.get_global("territory_languages")))
    return tuple(sorted(filter(localedata.exists, official | set(_VARIANTS))))


@functools.cache
def vocabulary(language: str) -> Vocabulary:
    """A language's words, and the English ones, which programs mix in."""
    words: Vocabulary = {}
    for text, meaning in _entries(language):
        meanings = words.setdefault(key(text), [])
        if meaning not in meanings:
            meanings.append(meaning)
    for word, meanings in words.items():
        # A word that may be either of two months, or either half of the day, tells nothing.
        kinds = [meaning.kind for meaning in meanings]
        sure = [meaning for meaning in meanings if kinds.count(meaning.kind) == 1]
        is_half = any(meaning.kind == HALF for meaning in sure)
        words[word] = [meaning for meaning in sure if not (is_half and meaning.kind == FILLER)]
    return english() | {word: meanings for word, meanings in words.items() if word and meanings}


def _entries(language: str) -> Iterator[tuple[str, Meaning]]:
    import babel

    locale = babel.Locale.parse(language)
    for context in ("format", "stand-alone"):
        for width in ("wide", "abbreviated"):
            for month, name in locale.months[context][width].items():
                yield from _month_entries(name, month)
        for width in ("wide", "abbreviated", "short"):
            for day, name in locale.days[context][width].items():
                if len(name) > 1 or not name.isascii():
                    yield name, Meaning(WEEKDAY, day)
        for width in ("wide", "abbreviated", "narrow"):
            periods = locale.day_periods[context][width]
            for period in _HALVES.keys() & periods.keys():
                # A stray Latin letter or two must not pass for some language's morning.
                letters = key(periods[period])
                shortest = 2 if period in ("am", "pm") else 5
                if len(letters) >= shortest or not letters.isascii():
                    yield periods[period], Meaning(HALF, _HALVES[period])
    for formats in (locale.date_formats, locale.time_formats, locale.datetime_formats):
        for pattern in formats.values():
            # Quoted text is literal. Other Latin letters stand for fields.
            for literals in re.findall(r"'([^']*)'|([^\x00-\x7f]+)", str(pattern)):
                yield from ((word, Meaning(FILLER)) for word in "".join(literals).split())
    yield from _OTHER_SPELLINGS.get(language.partition("_")[0], {}).items()


def _month_entries(name: str, month: int) -> Iterator[tuple[str, Meaning]]:
    if any(map(str.isdigit, name)):
        yield name, Meaning(FILLER)  # Such as "tháng 3", whose number is read as a number.
        return
    yield name, Meaning(MONTH, month)
    # Programs cut names short in their own ways.
    letters = key(name)
    for length in range(_SHORTEST_ABBREVIATION, len(letters)):
        yield letters[:length], Meaning(MONTH, month)
