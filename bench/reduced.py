"""python -m bench.reduced: 100 million runs of the network workload, reduced as they go."""

import resource
import time

import jax
import numpy as np

import jrto

from .scaling import case_run, cases

if __name__ == "__main__":
    jax.config.update("jax_num_cpu_devices", 2)
    started, reduce = time.perf_counter(), (jrto.Histogram(np.linspace(0.08, 0.083, 4)), jrto.Mean())
    bins, converged = jrto.sweep(case_run, cases(100_000_000), reduce=reduce)
    print(f"{bins.counts.sum():,} runs end near the optimum, and {converged:.4%} converge")
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**10
    print(f"{time.perf_counter() - started:.0f} s, {peak:.0f} MB at the peak")
