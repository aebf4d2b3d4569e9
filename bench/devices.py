"""The network workload on one device and on two. Compare the wall times."""

from collections.abc import Callable
from typing import Any

TITLE = "The network workload on one device and on two"
TOLERANCE, BASELINE = 1e-12, "one device"
CONTENDERS = {"two devices": ("devices:prepare", 1_000_000, 2), BASELINE: ("devices:prepare", 1_000_000, 1)}


def prepare(count: int, devices: int) -> Callable[[], Any]:
    import jax

    from . import network_jrto

    jax.config.update("jax_num_cpu_devices", devices)
    return network_jrto.prepare(count)
