"""Iterates from the thesis, recomputed apart from jrto, with structure D and exact gradients."""

import jax
import numpy as np
import pytest
from helpers import close

import jrto
from jrto import Status
from jrto.problems import load


def run(name, method, **options):
    benchmark = load(name)
    return jax.device_get(jrto.run(benchmark.problem, benchmark.plant, method, **({"u0": benchmark.u0} | options)))


def first_within(result, optimum, tolerance):
    return int(np.argmax(np.abs(result.u - np.array(optimum)).max(axis=1) <= tolerance))


def test_2_1_adaptive_gain():
    result = run("example-2.1", jrto.MFCA("D"))
    close(result.u[:3, 0], [0, 0.4, 1])
    close(result.gain[:2], [0.1, 0.25])
    assert result.status == Status.CONVERGED and result.iterations == 2


def test_2_1_fixed_gain():
    close(run("example-2.1", jrto.MA("D", gain=0.25)).u[1], [1])
    assert run("example-2.1", jrto.MA("D", gain=0.51)).status == Status.MAX_STEPS
    assert run("example-2.1", jrto.ISO("D")).status == Status.MAX_STEPS


def test_2_2():
    result = run("example-2.2", jrto.MFCA("D"), tol=1e-12)
    close(result.gain[:5], [0.1, 0.277778, 0.295455, 0.445122, 0.486842], 1e-5)
    assert first_within(result, [1, 1], 1e-8) == 10
    assert first_within(run("example-2.2-3d", jrto.MFCA("D"), tol=1e-12), [1, 1, 1], 1e-8) == 14


def test_2_3():
    result = run("example-2.3", jrto.MFCA("D"))
    close(result.u[:3, 0], [0, 0.02, 1])
    close(result.gain[:2], [0.1, 5])
    limited = run("example-2.3", jrto.MFCA("D", gain="limited"), steps=150, tol=1e-12)
    assert limited.gain.max() <= 1
    close(limited.u[1:100, 0], 1 - 0.98 * 0.8 ** np.arange(99))


@pytest.mark.parametrize(("start", "end"), [(-0.1, -1), (0, 0), (1, 1), (1.5, 2)])
def test_2_4_fixed_points(start, end):
    close(run("example-2.4", jrto.MA("D", gain=0.1), u0=[start], steps=300).u[-1], [end], 1e-5)


def test_2_5_superstable_gain_never_raises_the_cost():
    result = run("example-2.5", jrto.MFCA("D", gain="superstable"), steps=80)
    assert result.status == Status.CONVERGED
    assert (np.diff(result.cost) <= 1e-12).all()


def test_3_1():
    bold = run("example-3.1", jrto.MFCA("D"))
    close(bold.u[:3, 0], [0.2, 0.28, 1], 1e-5)
    close(bold.constraints[2], [8], 1e-5)
    assert "Worst violations on the way: g1 = 8 at iteration 2" in repr(bold)
    careful = run("example-3.1", jrto.KMFCA("D"))
    close(careful.u[:6, 0], [0.2, 0.28, 0.677574, 0.705928, 0.723067, 0.723281], 1e-5)
    assert careful.constraints.max() < 1e-8 and careful.status == Status.CONVERGED
    assert "violations" not in repr(careful)


SHARED = [(0.05, 0.05), (0.0836, 0.045), (0.437537, 0), (0.892571, 0.254084), (0.657358, 0.635837)]


def test_3_2_mfca_leaves_the_bounds_only_if_unclipped():
    result = run("example-3.2", jrto.MFCA("D", clip=False))
    close(result.u[:6], [*SHARED, (-0.354975, 0.651805)], 1e-5)
    close(result.u[-1], [0.5, 0.5], 1e-5)
    close(run("example-3.2", jrto.MFCA("D")).u[5], (0, 0.651805), 1e-5)


def test_3_2_kmfca():
    result = run("example-3.2", jrto.KMFCA("D"))
    close(result.u[:7], [*SHARED, (0, 0.587369), (0.461071, 0.738931)], 1e-5)
    assert first_within(result, [0.5, 0.5], 1e-4) == 13


def test_3_3_kmfcaa():
    result = run("example-3.3", jrto.KMFCaA("D"))
    close(result.u[:3], [(0.05, 0.05), (0.145, 0.14), (0.180516, 0.12439)], 1e-5)
    assert 0 < first_within(result, [0.5, 0.5], 1e-4) <= 10


def test_3_4():
    result = run("example-3.4", jrto.KMFCaA("D"))
    close(result.u[-1], [0.684853, 0.707589], 1e-5)
    close(result.cost[-1], 0.136996, 1e-5)
    close(result.u[0], jrto.optimum(load("example-3.4").problem).u, 1e-5)


def test_kmfca_repeats_eight_steps_on_the_limit_cycle():
    result = run("limit-cycle", jrto.KMFCA("D", max_gain=4), steps=120)
    assert result.status == Status.MAX_STEPS and result.gain.max() <= 4
    close(result.u[-8:], result.u[-16:-8], 1e-5)
    assert np.abs(result.u[-1] - result.u[-5]).max() > 1e-2
