"""No combination of forms is misread. For a longer run, call `check(range(10_000), folder)` from a script."""

from log_forms import Expect, Verdict, judge, names_an_option
from random_logs import draw

SEEDS = range(300)
LEAST_SHARE_READ = 0.95  # of the files that can be taken in only one way; refusing all would be safe, but useless
LEAST_SHARE_RIGHT = 0.95  # of all files, counting those that are read once the option asked for is given


def check(seeds, folder):
    faults, clear, right = [], [], []
    for seed in seeds:
        case = draw(seed)
        verdict, reason = judge(case.form, case.times, case.values, folder)
        refused = verdict is Verdict.WRONGLY_REFUSED
        if verdict is Verdict.MISREAD or (refused and not names_an_option(reason)):
            faults.append(f"{case.form.name} was {verdict.value}: {reason}")
        right.append(verdict in (Verdict.READ, Verdict.RIGHTLY_REFUSED))
        if case.form.expect is Expect.READ:
            clear.append(verdict is Verdict.READ)
    assert not faults, "\n".join(faults)
    assert sum(clear) >= LEAST_SHARE_READ * len(clear)
    assert sum(right) >= LEAST_SHARE_RIGHT * len(right)


def test_a_random_form_is_read_or_refused_with_an_option(tmp_path):
    check(SEEDS, tmp_path)
