"""What the flags in a column of quality mean.

Words explain themselves, but numbers do not: 0 is good in OPC UA, Wonderware and IP.21, and bad
in OPC DA and WinCC. So a column's codes are judged together, with its heading, and only where
one convention alone fits them.
"""

import re
from collections.abc import Collection, Mapping, Sequence

from .. import _words as words

_GOOD = words.vocabulary(
    "good ok okay valid gut gültig bon bonne valide bueno buena válido bom boa buono buona goed "
    "bra god hyvä dobry dobra dobrá хорошее хорошо хороший 好 良好 正常 良 양호"
)
_BAD = words.vocabulary(
    "bad uncertain questionable substituted suspect invalid doubtful schlecht unsicher ungültig "
    "ersatzwert mauvais mauvaise incertain incertaine douteux invalide malo mala incierto dudoso "
    "inválido ruim incerto cattivo cattiva slecht onzeker dålig huono zły zła плохое плохо плохой "
    "недостоверно 坏 差 不良 异常 異常 不确定"
)
# These mark a value as bad too, but do not show that a column is one of quality.
_FAULTS = words.vocabulary(
    "error err fault faulty fail failed failure stale timeout offline disconnected disabled "
    "unknown missing nodata notconnected notgood notok nok commfail commfailure commerror "
    "commlost iotimeout configerror devicefailure sensorfailure lastknownvalue outofservice "
    "outofrange overrange underrange scanoff calcfailed ptcreated estimated frozen "
    "calibrating calibration maintenance simulated forced kalibrierung wartung "
    "fehler störung gestört défaut erreur fallo"
)
# States of a plant or a controller, which say nothing against a value.
_STATES = words.vocabulary(
    "running run stopped stop idle standby auto automatic manual man cascade cas remote local "
    "on off open closed active ready normal startup production none"
)
_HEALTHY_STATES = words.vocabulary("normal running run on active ready none")
# A controller's mode leaves its measurement valid. But a lone "Manual" may be a typed-in value.
_CLOSED_LOOP = words.vocabulary("auto automatic cascade cas")
_MODES = _CLOSED_LOOP | words.vocabulary("manual man remote local")
_TOP_GRADES = words.vocabulary("a excellent high pass passed approved accepted verified")
_LETTERS = {"g": True} | dict.fromkeys("bquesdi", False)
_BOOLEANS = dict.fromkeys(words.vocabulary("true yes y t wahr ja vrai oui verdadero"), 1)
_BOOLEANS |= dict.fromkeys(words.vocabulary("false no n f falsch nein faux non falso"), 0)

DA_GOOD = 0xC0  # Both quality bits of OPC DA.
_DA_OTHERS = {0, 4, 8, 12, 16, 20, 24, 28, 32, 64, 68, 80, 84, 88}  # Its bad and uncertain codes.
_DA_VENDOR_BITS = 0xFF00  # Ignition's bad codes, such as 500, are up here.
_HDA_FAULTS = 0x00F00000  # No bound, no data, data lost, conversion error.
_UA_SEVERITY = 0xC0000000  # Zero for good.
_UA_DETAILS = 0x3F00FFFF  # The standard's own codes leave these bits clear.
_PROFIBUS_GOOD = 0x80  # Also WinCC's quality code.
_FULL_CONFIDENCE = 100


def code_of(flag: str) -> int | None:
    """The flag as a whole number, if it is one."""
    if re.fullmatch(r"(?i)(0x|16#)[0-9a-f]+", flag):
        return int(re.sub("(?i)^(0x|16#)", "", flag), 16)
    try:
        number = float(flag.removesuffix("%").replace(",", "."))
    except ValueError:
        return None
    return int(number) if number.is_integer() else None


def _word_verdict(flag: str) -> bool | None:
    parts = words.words(flag)
    if not _BAD.isdisjoint(parts) or is_fault(flag):
        return False
    if parts and parts[0] in _GOOD:
        return True
    return None


def is_fault(flag: str) -> bool:
    parts = words.words(flag)
    is_denied = parts[:1] in (("not",), ("no",), ("nicht",)) and len(parts) > 1
    if is_denied and parts[1] in _GOOD:
        return True
    return "".join(parts) in _FAULTS or (not is_denied and not _FAULTS.isdisjoint(parts))


def is_bad_word(flag: str) -> bool:
    return words.words(flag)[:1] in {(word,) for word in _BAD}


def reads_as_quality(sample: Sequence[str]) -> bool:
    """Whether the cells are flags, whatever their heading."""
    flags = set(sample)
    codes = set(map(code_of, flags))
    if DA_GOOD in codes and len(codes) > 1 and codes <= _DA_OTHERS | {DA_GOOD}:
        return True
    is_ua_fault = lambda code: code and code & _UA_SEVERITY and not code & _UA_DETAILS
    if 0 in codes and len(codes) > 1 and all(map(is_ua_fault, codes - {0})):
        return True
    plain = {flag for flag in flags if is_bad_word(flag) or _word_verdict(flag)}
    if {words.squeezed(flag) for flag in plain} <= {"ok", "正常"}:  # So is an alarm that is off.
        return False
    return 2 * sum(cell in plain for cell in sample) > len(sample)


def same_flag(flag: str, others: Collection[str]) -> bool:
    code = code_of(flag)
    if code is not None:
        return code in map(code_of, others)
    return flag.casefold() in (other.strip().casefold() for other in others)


def _true_is_good(heading: str) -> bool | None:
    """What a heading such as "IsGood", "Questionable" or "NoError" says of a true flag."""
    is_denied = words.words(heading)[:1] in (("no",), ("not",))
    if words.mentions(heading, words.TRUE_IS_BAD):
        return is_denied
    return not is_denied if words.mentions(heading, words.TRUE_IS_GOOD) else None


def _code_verdicts(heading: str, counts: Mapping[int, int]) -> dict[int, bool] | None:
    codes = set(counts)
    commonest = max(counts, key=lambda code: counts[code])
    if codes <= {0, 1, -1} and _true_is_good(heading) is False:
        return {code: code == 0 for code in codes}
    is_percentage = words.mentions(heading, words.vocabulary("confidence conf percent pct"))
    if is_percentage and (max(codes) > 1 or commonest != 1):
        return {code: code == _FULL_CONFIDENCE for code in codes}
    if _true_is_good(heading) and codes <= {0, 1, 2}:
        return {code: code == 1 for code in codes}
    is_da_good = lambda code: (
        code & DA_GOOD == DA_GOOD and not code & (_DA_VENDOR_BITS | _HDA_FAULTS | _UA_SEVERITY)
    )
    if any(map(is_da_good, codes - {0xFF})):  # A byte of all ones is rather a maker's "bad".
        return {code: is_da_good(code) for code in codes}
    has_ua_fault = any(code & _UA_SEVERITY and abs(code) > 0xFFFFFF for code in codes)
    if has_ua_fault or words.mentions(heading, words.vocabulary("ua statuscode")):
        # The low bits of a good code are below 0x1000, and start at 0x400.
        if not any(0 < code < 0x400 for code in codes):
            return {code: not code & _UA_SEVERITY for code in codes}
        return None
    if commonest == _FULL_CONFIDENCE and codes <= {_FULL_CONFIDENCE, 0, -1}:
        return {code: code == commonest for code in codes}
    if commonest == _PROFIBUS_GOOD and max(codes) < DA_GOOD:
        return {code: code >= _PROFIBUS_GOOD for code in codes}
    return None


def verdicts(heading: str, counts: Mapping[str, int]) -> dict[str, bool | None]:
    """For each flag, whether it is good, or None if that is unclear. `counts` has no blanks."""
    codes = {flag: code_of(flag) for flag in counts}
    code_counts: dict[int, int] = {}
    for flag, code in codes.items():
        if code is not None:
            code_counts[code] = code_counts.get(code, 0) + counts[flag]
    by_code = (_code_verdicts(heading, code_counts) if code_counts else None) or {}
    true_is_good = words.says(heading, words.QUALITY) or _true_is_good(heading)
    found: dict[str, bool | None] = {}
    for flag, code in codes.items():
        word = words.squeezed(flag)
        if code is not None:
            found[flag] = by_code.get(code)
        elif word in _BOOLEANS and true_is_good is not None:
            found[flag] = bool(_BOOLEANS[word]) == true_is_good
        elif word in _LETTERS:
            found[flag] = _LETTERS[word]
        else:
            found[flag] = _word_verdict(flag)
    return found


def is_state(flag: str) -> bool:
    return words.squeezed(flag) in _STATES


def are_harmless(states: Collection[str]) -> bool:
    """Whether states of a signal itself all leave its value valid."""
    spelt = set(map(words.squeezed, states))
    return spelt <= _HEALTHY_STATES | (_MODES if spelt & _CLOSED_LOOP else frozenset())


def is_top_grade(flag: str) -> bool:
    return words.squeezed(flag) in _TOP_GRADES


def may_be_bad_throughout(heading: str, flag: str) -> bool:
    """Whether a flag that never changes gives cause to doubt every value."""
    code = code_of(flag)
    if code == 0:
        return words.mentions(heading, words.vocabulary("opc opcquality da dataintegrity"))
    return code in _DA_OTHERS and words.mentions(heading, words.QUALITY)
