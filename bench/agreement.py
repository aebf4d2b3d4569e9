"""python -m bench.agreement [PROBLEM ...]: every method on every shipped problem, on native kernels and on XLA."""

import sys

import jax
import numpy as np

import jrto
from jrto import problems

METHODS = {
    "QNMA": jrto.QNMA("I"),
    "KMFCaA": jrto.KMFCaA("I"),
    "KMFCA": jrto.KMFCA("D"),
    "MFCA": jrto.MFCA("B"),
    "MA": jrto.MA("A"),
    "ISO": jrto.ISO(),
    "ConvexMA": jrto.ConvexMA(),
    "ISOPE": jrto.ISOPE(),
    "TwoStep": jrto.TwoStep(),
    "ConstraintAdaptation": jrto.ConstraintAdaptation(),
}
# Of each input's range. The back ends round differently, and a run stops within 1e-8 of its optimum.
TOLERANCE = 1e-6


def disagreement(name: str, method: str) -> str | None:
    """How the two runs differ, if they do."""
    benchmark, results = problems.load(name), []
    for backend in ("native", "xla"):
        with jrto.use_backend(backend):
            results.append(
                jax.device_get(jrto.run(benchmark.problem, benchmark.plant, METHODS[method], u0=benchmark.u0))
            )
    native, xla = results
    ranges = np.asarray(benchmark.problem.upper) - np.asarray(benchmark.problem.lower)
    gaps = (np.abs(native.u - xla.u) / ranges).max(axis=1)
    if native.status == xla.status and gaps.max() <= TOLERANCE:
        return None
    statuses = " and ".join(jrto.Status(int(result.status)).name for result in results)
    first = np.argmax(gaps > TOLERANCE)
    return f"{statuses}; apart from iteration {first}, by at most {gaps.max():.1e}, and by {gaps[-1]:.1e} at the end"


def _outcome(name: str, method: str) -> str | None:
    try:
        return disagreement(name, method)
    except ValueError as error:  # A method that fits parameters needs a model that has some.
        return f"not run: {error}"


if __name__ == "__main__":
    for name in sys.argv[1:] or problems.names():
        outcomes = {method: _outcome(name, method) for method in METHODS}
        print(f"{name}: {list(outcomes.values()).count(None)} of {len(METHODS)} methods agree", flush=True)
        for method, outcome in outcomes.items():
            if outcome:
                print(f"  {method}: {outcome}")
