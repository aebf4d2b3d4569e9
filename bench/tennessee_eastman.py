"""python -m bench.tennessee_eastman [runs] [sweep] [gradient]: the large flowsheet, checked and timed."""

import sys
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jrto
from jrto import problems

OPTIMUM = 114.120449
BENCHMARK = problems.load("tennessee-eastman")


def _timed(work: Callable[[], Any]) -> tuple[Any, float]:
    started = time.perf_counter()
    return jax.device_get(work()), time.perf_counter() - started


def _run(problem: jrto.Problem, method: jrto.Method, steps: int = 25) -> jrto.Result:
    return jrto.run(problem, BENCHMARK.plant, method, u0=BENCHMARK.u0, steps=steps)


def runs() -> None:
    for method in [*map(jrto.QNMA, "DIAB"), *(jrto.MA(structure, gain=0.9) for structure in "DAB")]:
        (_, cold), (result, warm) = (_timed(lambda m=method: _run(BENCHMARK.problem, m)) for _ in range(2))
        within = np.flatnonzero(np.abs(result.cost - OPTIMUM) > 0.01).max() + 1
        print(
            f"{type(method).__name__} {method.structure}: within 0.01 $/h from iteration {within}; "
            f"{jrto.Status(int(result.status)).name} after {result.iterations}; {cold:.0f} s cold, {warm:.2f} s warm",
            flush=True,
        )


def _on_model(activity: Any, steps: int = 25) -> jrto.Result:
    return _run(problems.tennessee_eastman_problem(problems.tennessee_eastman_model(activity)), jrto.QNMA("I"), steps)


def sweep() -> None:
    activities = np.random.default_rng(0).uniform(0.8, 1.25, (200, 3))
    result, seconds = _timed(lambda: jrto.sweep(_on_model, activities))
    print(f"{result!r}; worst final gap {np.abs(result.cost[:, -1] - OPTIMUM).max():.1e} $/h; {seconds:.0f} s")


def gradient() -> None:
    loss = lambda activity: _on_model(activity, 6).cost.sum()
    exact, seconds = _timed(lambda: jrto.jit(jax.grad(loss))(jnp.ones(3)))
    differences = [(loss(1 + move) - loss(1 - move)) / 2e-5 for move in 1e-5 * jnp.eye(3)]
    print(f"gradient {exact}, central differences {np.array(differences)}; {seconds:.0f} s")
    np.testing.assert_allclose(exact, differences, rtol=1e-4)


if __name__ == "__main__":
    for name in sys.argv[1:] or ("runs", "sweep", "gradient"):
        {"runs": runs, "sweep": sweep, "gradient": gradient}[name]()
