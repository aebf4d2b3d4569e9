import gc
from pathlib import Path

import jax
import pytest
import quick_compiling

import jrto  # noqa: F401  (turns on float64 before any test makes an array)
from jrto.kernels._compiling._disk import keep_kernels_in

quick_compiling.apply()
jax.config.update("jax_numpy_rank_promotion", "raise")
# XLA serves only as the reference and the fallback here, and compiles for longer than it runs.
jax.config.update("jax_disable_most_optimizations", True)
gc.set_threshold(2_000_000, 50, 50)

SLOWEST = {
    *("autopilot", "backends", "campaigns", "cli", "differentiation", "docs", "examples"),
    *("measuring", "methods", "native_primitives", "network", "qnma", "scaling_out", "tennessee_eastman"),
    *("units", "watch", "watch_commands", "bad_data"),
}
MOST_MAPS = 15_000  # Linux allows 65,530. Below this, the next file may reuse what is compiled.


def pytest_collection_modifyitems(items):
    """Starts the slow files first, so that the workers end together."""
    items.sort(key=lambda item: item.path.stem.removeprefix("test_") not in SLOWEST)


@pytest.fixture(autouse=True, scope="module")
def _without_kernels_on_disk():
    """A command that ran in this process has turned them on, and they do not see a patched constant."""
    keep_kernels_in(None)


@pytest.fixture(autouse=True, scope="module")
def _release_compiled_programs():
    """Each program of XLA's maps thousands of small kernels, and a process may hold only so many maps."""
    yield
    maps = Path("/proc/self/maps")
    if not maps.exists() or maps.read_bytes().count(b"\n") > MOST_MAPS:
        jax.clear_caches()
        gc.collect()


@pytest.fixture
def journal(tmp_path):
    return tmp_path / "journal"
