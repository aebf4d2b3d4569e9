"""The names of time zones.

A name gives either a fixed offset, as "+01:00" and "CEST" do, or a region whose clocks may change
with the season, as "Europe/Berlin" does. Abbreviations come from the tz database. Windows names,
long names and other languages' abbreviations come from CLDR.
"""

import datetime
import functools
import re
import unicodedata
import zoneinfo
from collections.abc import Collection

from . import _words as words
from ._records import HOUR, MINUTE

Zone = float | str  # Seconds ahead of UTC, or a region of the tz database.
_Users = dict[str, float]  # The regions that use a name, and the offset that it means in each.

OFFSET = r"(?:UTC|GMT|UT|Z)? ?([+-]) ?(\d\d?)(?:[:.]?(\d\d))?(?::\d\d)?"
_UTC_NAMES = ("z", "ut", "utc", "gmt", "zulu", "coordinateduniversaltime")
_SAYS_UTC = re.compile(
    r"(?<![A-Z])(UTC|GMT)|Utc|Gmt|(?i:(^|[\W_]|time|date|stamp)(utc|gmt|zulu)|[(\[]z[)\]])"
)
_OFFSET_RANGE = -12 * HOUR, 14 * HOUR
QUARTER_HOUR = 15 * MINUTE  # Every zone's offset is a multiple of it.
# Abbreviations that are hardly the name of anything else.
WELL_KNOWN = re.compile(
    "UTC|GMT|BST|CES?T|MES?Z|EES?T|MSK|[ECMP][SD]T|JST|KST|IST|SGT|AE[SD]T|NZ[SD]T", re.IGNORECASE
)
# Abbreviations that programs write, but the tz database does not.
_OTHER_USERS = {"bst": {"Asia/Dhaka": 6.0 * HOUR}, "ast": {"Asia/Riyadh": 3.0 * HOUR}}
# These share PST and CDT with North America, which is meant unless --timezone says otherwise.
_MINOR_USERS = ("Asia/Manila", "America/Havana", "Cuba")
_AMERICAN_REGIONS = {"ET": "New_York", "CT": "Chicago", "MT": "Denver", "PT": "Los_Angeles"}
_NAMING_LOCALES = ("en", "de", "fr", "fr_CA", "nl", "es", "it", "pt", "id", "en_SG", "en_AE")
# The years whose rules give the abbreviations their meaning.
_PROBES = [datetime.datetime(2025, month, 15) for month in (1, 7)]


def is_offset(seconds: float) -> bool:
    return _OFFSET_RANGE[0] <= seconds <= _OFFSET_RANGE[1] and seconds % QUARTER_HOUR == 0


def offset_in(text: str) -> float | None:
    """The offset, if the text is one or is a name of UTC."""
    if words.key(text) in _UTC_NAMES and not re.search(r"\d", text):
        return 0.0
    if not (found := re.fullmatch(OFFSET, text, re.IGNORECASE)):
        return None
    sign, hours, minutes = found.groups()
    seconds = float(HOUR * int(hours) + MINUTE * int(minutes or 0))
    seconds = -seconds if sign == "-" else seconds
    return seconds if is_offset(seconds) else None


@functools.cache
def _regions() -> dict[str, str]:
    names = zoneinfo.available_timezones() - {"localtime", "Factory"}
    return {name.casefold(): name for name in sorted(names)}


@functools.cache
def _seasons(region: str) -> dict[str, float]:
    """A region's abbreviations and their offsets, the standard time first."""
    zone = zoneinfo.ZoneInfo(region)
    offsets = {
        zone.tzname(day) or "": (zone.utcoffset(day) or datetime.timedelta()).total_seconds()
        for day in _PROBES
    }
    return dict(sorted(offsets.items(), key=lambda item: item[1]))


@functools.cache
def _abbreviations() -> dict[str, _Users]:
    table = {name: dict(users) for name, users in _OTHER_USERS.items()}
    for region in _regions().values():
        for name, offset in _seasons(region).items():
            if name.isalpha():
                table.setdefault(name.casefold(), {})[region] = offset
    return table


@functools.cache
def _local_names() -> dict[str, _Users]:
    """Names such as MESZ and "Central European Summer Time"."""
    import babel.core

    members: dict[str, list[str]] = {}
    for region, group in babel.core.get_global("meta_zones").items():
        if region.casefold() in _regions():
            members.setdefault(group, []).append(region)
    table: dict[str, _Users] = {}
    for language in _NAMING_LOCALES:
        for group, widths in babel.Locale.parse(language).meta_zones.items():
            offsets = {region: [*_seasons(region).values()] for region in members.get(group, [])}
            standard = [seasons[0] for seasons in offsets.values()]
            usual = max(standard, key=standard.count, default=0)
            regions = [region for region in offsets if offsets[region][0] == usual]
            for names in widths.values():
                for season, shift in (("standard", 0), ("daylight", HOUR)):
                    if regions and (name := words.key(names.get(season) or "")):
                        table.setdefault(name, dict.fromkeys(regions, usual + shift))
    return table


def _users(name: str) -> _Users:
    if re.search(r"\d", name):
        return {}
    return _abbreviations().get(words.key(name)) or _local_names().get(words.key(name), {})


def _windows_zone(name: str) -> Zone | None:
    """Windows calls a region "Standard Time" all the year round."""
    import babel.core

    mapping = babel.core.get_global("windows_zone_mapping")
    regions = {words.key(known): region for known, region in mapping.items() if "Time" in known}
    found = re.fullmatch(r"(.+?)(standard|daylight|summer)?time(uscanada)?", words.key(name))
    region = found and regions.get(f"{found[1]}standardtime")
    if not found or not region or region.casefold() not in _regions():
        return None
    if found[2] in ("daylight", "summer"):
        return min(_seasons(region).values()) + HOUR
    return region


def _region(name: str) -> Zone | None:
    """The zone of a full name, or of a pair such as CET/CEST."""
    if name in _AMERICAN_REGIONS:
        return f"America/{_AMERICAN_REGIONS[name]}"
    # The tz database has a few regions called CET or EST, but those are abbreviations here.
    if not name.isalpha() and (region := _regions().get(name.casefold().replace(" ", "_"))):
        return region
    if pair := re.fullmatch(r"([A-Z]{3,4}) ?/ ?([A-Z]{3,4})", name):
        winter, summer = map(_users, pair.groups())
        shared = [region for region in winter if region in summer and region not in _MINOR_USERS]
        changing = [region for region in shared if len(_seasons(region)) == 2]
        return changing[-1] if changing else None
    if shown := re.fullmatch(rf"\(({OFFSET}|UTC|GMT)\) *(?P<cities>.+)", name):
        return _windows_zone(shown["cities"]) or _city(shown["cities"], offset_in(shown[1]))
    return _windows_zone(name) if " " in name else None


def _city(cities: str, offset: float | None) -> Zone | None:
    """The region of Windows' "(UTC+01:00) Amsterdam, Berlin, ...", whose offset is the winter's."""
    named = {words.key(city) for city in cities.split(",")}
    for region in _regions().values():
        is_named = words.key(region.rpartition("/")[2]) in named
        if is_named and min(_seasons(region).values()) == offset:
            return region
    return offset


def _in_ascii(name: str) -> str:
    return unicodedata.normalize("NFKC", name).replace("\u2212", "-").replace("±", "+").strip()


def is_zone(name: str) -> bool:
    name = _in_ascii(name)
    return offset_in(name) is not None or bool(_users(name)) or _region(name) is not None


def chosen_zone(name: str | None) -> Zone | None:
    """That of --timezone."""
    if name is None:
        return None
    if (offset := offset_in(_in_ascii(name))) is not None:
        return offset
    if name.casefold() in _regions():
        return _regions()[name.casefold()]
    if is_zone(name):
        return resolve([name], None, "--timezone")[name]
    raise ValueError(
        f"unknown time zone {name!r}; --timezone takes a name such as Europe/Zurich, "
        "or an offset such as +01:00"
    )


def resolve(names: Collection[str], timezone: str | None, where: str) -> dict[str, Zone]:
    """The zones of all the names in one column, which may settle one another."""
    zones: dict[str, Zone] = {}
    abbreviations = []
    for name in names:
        zone: Zone | None = offset_in(_in_ascii(name))
        zone = _region(_in_ascii(name)) if zone is None else zone
        if zone is None:
            abbreviations.append(name)
        else:
            zones[name] = zone
    chosen = chosen_zone(timezone)
    for name in abbreviations:
        if re.search(r"\d", name):
            raise ValueError(f"{name!r} in {where} is the offset of no time zone")
        zones[name] = _abbreviated(name, names, chosen, where)
    return zones


def _abbreviated(name: str, others: Collection[str], chosen: Zone | None, where: str) -> Zone:
    users = _users(name)
    if chosen in users:
        return users[str(chosen)]
    if not users and chosen is not None:
        return chosen
    major = {region: offset for region, offset in users.items() if region not in _MINOR_USERS}
    offsets = set((major or users).values())
    if isinstance(chosen, str):
        seasons = set(_seasons(chosen).values())
        offsets = (offsets & seasons) or offsets
    elif chosen is not None and chosen in users.values():
        return chosen
    if len(offsets) > 1:
        # CST beside CDT is Chicago's, and BST beside GMT is London's.
        partners = {region for other in others if other != name for region in _users(other)}
        offsets = {offset for region, offset in major.items() if region in partners} or offsets
    if len(offsets) == 1:
        return offsets.pop()
    meanings = " or ".join(map(shown_offset, sorted(offsets)))
    problem = f"may mean {meanings}" if offsets else "is unknown"
    raise ValueError(
        f"the time zone {name!r} in {where} {problem}; "
        "say which it is with --timezone, such as --timezone America/Chicago"
    )


def shown_offset(seconds: float) -> str:
    hours, minutes = divmod(round(abs(seconds) / MINUTE), 60)
    return f"UTC{'-' if seconds < 0 else '+'}{hours:02}:{minutes:02}"


def zone_in_header(header: str) -> str | None:
    """The part of a header that names a zone, as in "Time (UTC+01:00)" or "time_utc"."""
    header = re.sub("_minus_?", "-", re.sub("_plus_?", "+", _in_ascii(header)))
    if re.search(r"(?i)(?<![a-z])(offset|bias)", header):
        return None
    in_brackets = re.findall(r"[(\[](.*)[)\]]", header) + re.findall(r"\(([^()]*)\)", header)
    candidates = [
        *re.findall(r"\((?:UTC|GMT)[^()]*\) *[A-Z][^\]]*", header),
        *re.findall(r"[A-Z][A-Za-z]+ ?/ ?[A-Z][\w/+-]+", header),
        *re.findall(r"(?i)(?:UTC|GMT) ?[+-] ?\d[\d:.]*|[+-]\d\d:?\d\d\b", header),
        *(text for text in in_brackets if re.search("[ /]|^[+-]|^[ECMP]T$", text)),
        *re.findall(r"[A-Z][\w. ]+ (?:Standard|Daylight|Summer) Time", header),
    ]
    for candidate in candidates:
        if is_zone(candidate) or re.fullmatch(OFFSET, candidate, re.IGNORECASE):
            return candidate
    if _SAYS_UTC.search(header):
        return "UTC"
    # A tag's name may hold such letters by chance, so they must come last, or before "time".
    abbreviation = (
        r"(?<![A-Z])([A-Z]{1,4}[TZ]|MSK|WIB)(?:[)\]]|$| (?i:time))|(?i:time|date)_([a-z]{3,4})$"
    )
    for found in re.finditer(abbreviation, header):
        name = found[1] or found[2]
        if len(name) > 2 and _users(name):
            return name
    # One that no table has is for --timezone to settle. LST and DST only say "local".
    unknown = re.search(r"[(\[](?!LST|DST|INT|TXT)([A-Z]{2}T)[)\]]", header)
    return unknown[1] if unknown else None
