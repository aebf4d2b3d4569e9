"""What headings say, in the spellings of makers and in the main languages of industry."""

import functools
import re
import unicodedata
from collections.abc import Sequence

_UNIT = re.compile(r"[\[(]([^\[\]()]*)[\])]\s*$")
_WORD = re.compile(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+|\d+|[^\W\d_]+")
_PATH_SEPARATOR = re.compile(r"[\\/.:\]|!=>]")
# As in "t/d": what follows the stroke is no tag.
_UNIT_WITH_STROKE = re.compile(r"(^|[\s_(\[])[^\W\d_]{1,2}\d?/[^\W\d_]{1,3}$")
# For both Python and Arrow.
NUMBER = r"[+-]?[\d.,]*\d[\d.,]*([eE][+-]?\d+)?"
_NUMBER = re.compile(NUMBER)
TIME_LIKE = (
    r"\d:\d\d|\d[-/.年] ?[^ ]+[-/.月] ?\d|^[+-]?[\d.,]*\d[\d.,]*([eE][+-]?\d+)?$|\d{8}"
    r"|^\d{6}[T_ ]\d{4}"
)


@functools.lru_cache(maxsize=4096)
def words(text: str) -> tuple[str, ...]:
    """The words of a heading, in lower case and without accents: OPCQuality has two."""
    letters = unicodedata.normalize("NFKD", text)
    plain = "".join(letter for letter in letters if not unicodedata.combining(letter))
    return tuple(word.casefold() for word in _WORD.findall(plain))


@functools.lru_cache(maxsize=4096)
def squeezed(text: str) -> str:
    return "".join(words(text))


def vocabulary(text: str) -> frozenset[str]:
    return frozenset(squeezed(word) for word in text.split())


VALUE = vocabulary(
    "value values val valuey yvalue varvalue tagvalue itemvalue pointvalue datavalue rawvalue "
    "processvalue realvalue numericvalue doublevalue floatvalue intvalue integervalue boolvalue "
    "booleanvalue longvalue valuedouble valuefloat valueint valuebool dblv longv boolv "
    "payload iptrendvalue ipvalue ipinputvalue reading measurevalue measurevaluedouble "
    "wert messwert istwert valeur valor valore waarde värde verdi værdi arvo wartość hodnota "
    "érték değer значение 值 数值 値 값"
)
AVERAGE = vocabulary("avg average mean mittelwert moyenne promedio")
EXTREME = vocabulary("min max minimum maximum stddev std count")
TAG = vocabulary(
    "tag tags tagname tagpath tagid name varname variable variablename point pointname pipoint "
    "item itemid itemname path datasource signal channel field sensor parameter metric nodeid "
    "topic displayname attribute messstelle variablenname "
    "nom nombre nome etiqueta balise тег имя 位号 变量 タグ"
)
UNIT = vocabulary(
    "unit units uom eu engunit engunits engineeringunit engineeringunits unitofmeasure "
    "unitsabbreviation einheit unité unidad unidade unità eenheid enhet jednostka 单位 単位"
)
# Headings that can only mean the quality of a value, and those that may mean the plant's state.
QUALITY = vocabulary(
    "quality qualities qual dataquality opcquality qualitycode qualitydetail dataintegrity "
    "validity confidence conf qstatus qlevel statuscode percentgood qc qf dq "
    "qualität güte gültigkeit qualité validité calidad validez qualidade qualità kwaliteit "
    "kvalitet laatu jakość kvalita minőség kalite качество 质量 质量戳 品質 품질"
)
STATUS = vocabulary(
    "status state flag flags q stat sts zustand état statut estado stato статус состояние 状态 状態"
)
TRUE_IS_GOOD = vocabulary("good isgood valid isvalid validity ok gültig gültigkeit valide válido")
TRUE_IS_BAD = vocabulary(
    "bad isbad invalid questionable substituted uncertain suspect stale error fault failed "
    "badpv pvbad ungültig fehler störung erreur"
)
# These speak of a value's quality only after the name of its signal, as in "TI4 Health".
CONDITION = vocabulary(
    "health healthy diag diagnostic diagnostics condition calibrating calibration cal maintenance "
    "maint simulated simulation sim forced override overridden frozen hold oos offline fail "
    "failure err overrange underrange timeout pvsts pvstatus"
)
# A column that names one of these is not about the measurement, as "feed pump status" is not.
OTHER_SUBJECT = vocabulary(
    "pump valve motor fan blower compressor heater cooler agitator conveyor boiler tank trap "
    "weather wetter météo forecast visibility appearance colour color odour odor taste"
)
# Words that say nothing of whose time or quality a column holds.
FILLER = vocabulary(
    "is has data opc ua da hda pi ip trend tag item point value values code detail details text "
    "not no sensor instrument comm comms communication plc "
    "string name id row record sample signal measurement source word byte daten de des du la"
)
# Columns that can split one tag into several series.
KEY = vocabulary(
    "site plant asset area line train unit equipment device machine station location host server "
    "source datasource element measurement aggregate aggregation aggregatetype statistic stat "
    "function retrievalmode calculation field attribute property parameter scenario "
    "reactor tank anlage standort linie werk usine planta"
)
COMMENT = vocabulary(
    "comment comments note notes remark remarks annotation annotations annotated description "
    "message marker kommentar bemerkung commentaire comentario"
)


def is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell) is not None


def stated_unit(heading: str) -> str:
    return found[1].strip() if (found := _UNIT.search(heading)) else ""


def says(heading: str, meanings: frozenset[str]) -> bool:
    """Whether the whole heading, less a unit, is one of the words."""
    return squeezed(heading) in meanings or squeezed(_UNIT.sub("", heading)) in meanings


def mentions(heading: str, meanings: frozenset[str]) -> bool:
    return says(heading, meanings) or not meanings.isdisjoint(words(heading))


def _normalized(text: str) -> str:
    return "".join(unicodedata.normalize("NFKC", text).split()).strip("\ufeff#").casefold()


def bare_name(heading: str) -> str:
    """Without a unit, and without a last word that says "value"."""
    name = _UNIT.sub("", heading).strip()
    for gap in re.finditer(r"[\s._:/-]+", name):
        if gap.start() and squeezed(name[gap.end() :]) in VALUE:
            return _UNIT.sub("", name[: gap.start()]).strip()
    return name


@functools.lru_cache(maxsize=4096)
def _spellings(text: str) -> tuple[frozenset[str], ...]:
    """The text, ever more simplified. The last entry holds the ends of a path."""
    without_unit = _normalized(_UNIT.sub("", text))
    bare = bare_name(text)
    simple = _normalized(bare).replace("_", "")
    forms = text.strip(), _normalized(text), without_unit, without_unit.replace("_", ""), simple
    is_path = not _UNIT_WITH_STROKE.search(bare)
    ends = [simple[found.end() :] for found in _PATH_SEPARATOR.finditer(simple) if is_path]
    return *(frozenset({form} - {""}) for form in forms), frozenset(ends) - {""}


@functools.lru_cache(maxsize=16)
def _spellings_of_row(
    cells: tuple[str, ...],
) -> tuple[list[tuple[frozenset[str], ...]], frozenset[str]]:
    """Those of each cell, and all of them together."""
    spellings = [_spellings(cell) for cell in cells]
    return spellings, frozenset(form for levels in spellings for forms in levels for form in forms)


def matches(tag: str, cells: Sequence[str]) -> list[int]:
    """The positions of the cells that match best.

    A match is exact, or else it ignores case and spaces, then a unit, then underscores, then a
    word for "value", and at last the path before the name.
    """
    *own, _ = _spellings(tag)
    spellings, all_forms = _spellings_of_row(tuple(cells))
    if all(map(all_forms.isdisjoint, own)):  # As for most rows in which a header is sought.
        return []
    for level, sought in enumerate([*own, own[-1]]):
        sought |= own[0]
        if found := [at for at, forms in enumerate(spellings) if sought & forms[level]]:
            return found
    return []


def remainder(heading: str, name: str) -> tuple[str, ...] | None:
    """The other words of a heading that begins or ends with the name."""
    whole, part = words(heading), words(name)
    if not part or len(part) >= len(whole):
        return None
    if whole[: len(part)] == part:
        return whole[len(part) :]
    return whole[: -len(part)] if whole[-len(part) :] == part else None
