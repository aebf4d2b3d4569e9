"""The network workload on one core and on all. Compare the wall times."""

import os
from collections.abc import Callable
from typing import Any

TITLE = "The network workload on one core and on all"
TOLERANCE, BASELINE = 0.0, "one core"
CONTENDERS = {"all cores": ("cores:prepare", 513_216, False), BASELINE: ("cores:prepare", 513_216, True)}


def prepare(count: int, confined: bool) -> Callable[[], Any]:
    from . import network_jrto

    if confined:
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    return network_jrto.prepare(count)
