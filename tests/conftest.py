import jax
import pytest

import jrto  # noqa: F401  (turns on float64 before any test makes an array)

jax.config.update("jax_numpy_rank_promotion", "raise")


@pytest.fixture(autouse=True, scope="module")
def _release_compiled_programs():
    """Each program maps thousands of small kernels, and a process may hold only so many maps."""
    yield
    jax.clear_caches()
