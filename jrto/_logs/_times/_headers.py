"""What a column's header says about times."""

import functools
import re
import unicodedata

from . import _words as words
from ._zones import zone_in_header


def _keys(text: str) -> frozenset[str]:
    return frozenset(map(words.key, text.split()))


# Babel does not carry CLDR's names for these fields.
_DATE_WORDS = _keys(
    "date datum fecha data dato päivämäärä pvm tarih tanggal дата ημερομηνία 日期 日付 年月日 날짜 "
    "일자 ngày วันที่ تاريخ תאריך datetime datestamp timestamp zeitstempel horodatage horodate "
    "tijdstempel tidsstämpel tidsstempel aikaleima 日時 일시 时间戳 タイムスタンプ"
)
_TIME_WORDS = _DATE_WORDS | _keys(
    "time zeit uhrzeit zeitpunkt heure temps hora horário tiempo tempo ora orario tijd tijdstip "
    "tid tidpunkt tidspunkt klokkeslett aika kellonaika czas godzina čas idő időpont timp zaman "
    "saat waktu время час ώρα 时间 時間 時刻 时刻 시간 시각 เวลา giờ الوقت זמן clock stamp epoch "
    "unixtime timestring localtime systime systemtime utctime logtime eventtime sampletime "
    "sourcetimestamp servertimestamp datenum filetime"
)
# These name a time only if they are the whole header.
_SHORT_NAMES = _keys("t ts dt utc gmt unix ticks jd mjd tod when")
_QUALIFIERS = _keys(
    "utc gmt local unix posix excel serial ole julian of day and und y e et de elapsed relative "
    "rel sim simulation log s sec secs seconds ms us ns min minutes h hr hours d days in"
)
_ELAPSED = re.compile(r"elapsed|relative|\brel\b|\bsim|since start|uptime|counter")
_DURATIONS = re.compile(
    r"\b(residence|retention|run|running|cycle|dead|hold|holding|lag|delay|dwell|settling|up|down"
    r"|operating|remaining|response|reaction|idle|on|off|total|duration|constant|step|zone|span"
    r"|interval|left|rise|ramp|scan|contact|mixing|travel|offset|source type|quality)\b"
    r"|runtime|uptime|timer|dauer|laufzeit|verweil|duree|duracion|durata"
)
_UNITS = {
    "ns": "ns|nanos|nanoseconds?",
    "us": "us|μs|micros|microseconds?",
    "ms": "ms|msec|millis|milliseconds?",
    "s": "s|secs?|sek|seconds?|sekunden",
    "min": "mins?|minutes?|minuten",
    "h": "h|hrs?|hours?|std|stunden",
    "d": "d|days|tage",
}
# The headers of columns that hold one part of a time.
_PARTS = {
    "year": "year|yyyy|yy|yr|jahr|annee|ano|anno|jaar|rok|год|年|년",
    "month": "month|mon|mo|monat|mois|mes|mese|maand|месяц|月|월",
    "day": "day|dd|dy|dayofmonth|tag|jour|dia|giorno|dag|день|日|일",
    "ordinal": "doy|dayofyear|yday",
    "hour": "hours?|hh|hr|hourending|stunde|heure|hora|ora|uur|час|时|時|시",
    "minute": "minutes?|min|mi|mn|minuto|minuut|минута|分|분",
    "second": "seconds?|secs?|ss|sekunde|seconde|segundo|secondo|секунда|秒|초",
    "millisecond": "(time)?(millitm|ms|msecs?|millis|millisecs?|millise[ck][ou]nd[se]?n?)|毫秒",
    "microsecond": "usecs?|micros|microseconds?",
    "nanosecond": "nsecs?|nanos|nanosecs?|nanoseconds?",
    "zone": "tz|(time)?zone(name|id)?|zeitzone|fuseau(horaire)?|zonahoraria|时区|時區"
    "|(utc|gmt|tz|timezone|zone|time)?(offset|bias)(fromutc)?",
    "summer": "(is)?(dst|daylightsavings?(time)?|summertime)(flag|active)?|sommerzeit",
}


def _tokens(header: str) -> list[str]:
    """The words outside brackets, parted also where the case changes."""
    text = unicodedata.normalize("NFKC", header)
    text = re.sub(r"[(\[].*[)\]]", " ", text)
    text = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z])", " ", text)
    spaced = "".join(letter if words.is_letter(letter) else " " for letter in text)
    return [words.key(word) for word in spaced.split()]


def is_duration(header: str) -> bool:
    tokens = _tokens(header)
    return bool(_DURATIONS.search(" ".join(tokens))) and "timestamp" not in "".join(tokens)


def _has_word(header: str, known: frozenset[str]) -> bool:
    tokens = _tokens(header)
    joined = "".join(tokens)
    # In English, "data" is no date.
    telling = [token for token in tokens if token != "data" or set(tokens) <= _TIME_WORDS]
    # Chinese, Japanese and Thai put no spaces between words.
    unspaced = (word for word in known if word[0] >= "\u0e00" or word == "timestamp")
    return not known.isdisjoint([*telling, joined]) or any(word in joined for word in unspaced)


@functools.lru_cache(maxsize=4096)
def names_time(header: str) -> bool:
    """Whether the header alone says "time" or "date", and not a duration such as "run time"."""
    return names_only_time(header) or (_has_word(header, _TIME_WORDS) and not is_duration(header))


def names_date(header: str) -> bool:
    return _has_word(header, _DATE_WORDS)


def names_time_zone(header: str) -> bool:
    """An "offset" or a "zone" may as well be a controller's or a furnace's."""
    return part(header) == "zone" and words.key(header) not in ("offset", "bias", "zone")


def names_only_time(header: str) -> bool:
    """As "t [s]" does, and "Batch time" does not."""
    tokens = set(_tokens(header))
    names = _TIME_WORDS | _SHORT_NAMES
    # A capital T is a temperature, dT a difference of two, and TS the total solids.
    is_signal = bool(re.match(r"(T|dT|DT|TS|Ts)(?![A-Za-z])", header)) and not unit(header)
    is_signal = is_signal or bool(re.search(r"[(\[] ?(°|deg|K\b|C\b|%)", header))
    if len(tokens) > 1 and tokens & {"t", "ts", "dt"} and not tokens & _TIME_WORDS:
        is_signal = is_signal or not (unit(header) or zone_in_header(header))
    return bool(tokens & (names | {"elapsed"})) and tokens <= names | _QUALIFIERS and not is_signal


def says_elapsed(header: str) -> bool:
    return bool(_ELAPSED.search(header.casefold().replace("_", " "))) or is_duration(header)


def unit(header: str) -> str | None:
    """The unit of time with which the header ends."""
    text = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", unicodedata.normalize("NFKC", header)).casefold()
    for name, spellings in _UNITS.items():
        if re.search(rf"(^|[ _/(\[])({spellings})\.?[)\]]?$", text):
            return name
    return None


def part(header: str) -> str | None:
    """Which part of a time the header names."""
    joined = unicodedata.normalize("NFC", "".join(_tokens(header)))
    if re.search(r"\d", header):
        return None
    found = next((name for name, pattern in _PARTS.items() if re.fullmatch(pattern, joined)), None)
    if found is None and unit(header):
        shorter = "".join(_tokens(header)[:-1])
        return "zone" if re.fullmatch(_PARTS["zone"], shorter) else None
    return found
