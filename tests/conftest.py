import gc

import jax
import pytest

import jrto  # noqa: F401  (turns on float64 before any test makes an array)

jax.config.update("jax_numpy_rank_promotion", "raise")
# The suite's time goes into tracing and compiling. The campaigns and `bench/` run with the optimiser on.
jax.config.update("jax_disable_most_optimizations", True)
gc.set_threshold(2_000_000, 50, 50)

SLOWEST = "campaigns", "differentiation", "docs", "cli", "examples", "autopilot", "tennessee_eastman", "measuring"


def pytest_collection_modifyitems(items):
    """Starts the slow files first, so that the workers end together."""
    items.sort(key=lambda item: item.path.stem.removeprefix("test_") not in SLOWEST)


@pytest.fixture(autouse=True, scope="module")
def _release_compiled_programs():
    """Each program maps thousands of small kernels, and a process may hold only so many maps."""
    yield
    jax.clear_caches()
    gc.collect()
