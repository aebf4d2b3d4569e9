"""A form is one way to write a known table to a file. This module judges what `read_log` makes of one."""

import dataclasses
import enum
import re
from collections.abc import Callable

import numpy as np

import jrto

TAGS = ("F_B", "d", "F_G", "F_P", "F_D")
PROBLEM = jrto.Problem(
    lambda x: x[0] * np.ones(3),
    lambda x, y: y[0],
    lower=[0, 0],
    upper=[2000, 1],
    input_names=TAGS[:2],
    output_names=TAGS[2:],
)
TIME_TOLERANCE = np.timedelta64(1, "ms")  # Serial days in a spreadsheet are no finer.
VALUE_TOLERANCE = 1e-6  # Relative. Some files hold single precision.


class Expect(enum.Enum):
    READ = "must be read"
    REFUSE = "must be refused"
    ASK = "is ambiguous: may be refused, with a message that names an option"
    EITHER = "is of a kind that is not promised: may be refused, with any message"


class Verdict(enum.Enum):
    READ = "read"
    RIGHTLY_REFUSED = "rightly refused"
    WRONGLY_REFUSED = "wrongly refused"
    MISREAD = "misread"


RIGHT = (Verdict.READ, Verdict.RIGHTLY_REFUSED)


@dataclasses.dataclass(frozen=True)
class Form:
    name: str  # of the file
    content: str | bytes | Callable[[], bytes]  # A function puts off the cost of a workbook until it is needed.
    bad: tuple[int, ...] = ()  # rows of the table in which the file marks a value as missing
    expect: Expect = Expect.READ
    options: dict = dataclasses.field(default_factory=dict)  # what a user must give anyway
    answer: dict = dataclasses.field(default_factory=dict)  # options that settle an ambiguous form

    def write(self, folder):
        content = self.content() if callable(self.content) else self.content
        path = folder / self.name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path


def names_an_option(message):
    return re.search(r"(?<![\w-])--[a-z]{3}", message) is not None


def judge(form, times, values, folder):
    """The verdict on reading `form`, and the reason for it. `times` are in UTC. Only a ValueError is a refusal."""
    path = form.write(folder)
    verdict, reason = _attempt(form, path, form.options, times, values)
    if verdict is not Verdict.WRONGLY_REFUSED or form.expect is Expect.READ:
        return verdict, reason
    if form.expect is Expect.ASK and not names_an_option(reason):
        return verdict, f"names no option: {reason}"
    if form.answer:
        flags = ["--" + option.replace("_", "-").removesuffix("s") for option in form.answer]
        if not any(flag in reason for flag in flags):
            return verdict, f"does not name {' or '.join(flags)}: {reason}"
        verdict, second_reason = _attempt(form, path, form.options | form.answer, times, values)
        if verdict is not Verdict.READ:
            return verdict, f"with {form.answer}: {second_reason}"
    return Verdict.RIGHTLY_REFUSED, reason


def _attempt(form, path, options, times, values):
    try:
        log = jrto.read_log(path, PROBLEM, **options)
    except ValueError as error:
        return Verdict.WRONGLY_REFUSED, str(error)
    if form.expect is Expect.REFUSE:
        return Verdict.MISREAD, f"gave {len(log.time)} rows and no error; notes: {log.notes}"
    true_times = np.delete(np.array(times, "datetime64[us]"), list(form.bad))
    fault = _difference(log, true_times, np.delete(np.array(values), list(form.bad), axis=0))
    return (Verdict.MISREAD, f"{fault}; notes: {log.notes}") if fault else (Verdict.READ, "")


def _difference(log, true_times, true_values):
    times, values = np.asarray(log.time), np.hstack([log.x, log.y])
    if times.dtype.kind != "M":
        return f"the times are not dates: {times[:2]}"
    if len(times) != len(true_times):
        return f"{len(times)} rows in place of {len(true_times)}"
    right_time = abs(times.astype(true_times.dtype) - true_times) <= TIME_TOLERANCE
    right = right_time & np.isclose(values, true_values, rtol=VALUE_TOLERANCE, atol=0).all(axis=1)
    if right.all():
        return None
    row = np.argmin(right)
    return f"row {row} is {times[row]} {values[row]} in place of {true_times[row]} {true_values[row]}"
