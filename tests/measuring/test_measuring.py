"""Finite differences, noise and external functions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import close, jacobian_and_differences, quick

import jrto
from jrto import FiniteDifferences, Network, Status, Submodel


def outputs(x, xp=jnp):
    return xp.array([(x[0] - 0.4) ** 2 + xp.cosh(x[1] - 2) + x[0] * x[2], x[0] + x[1] ** 2 / 2])


def problem(model=lambda x: jnp.array([2 * x @ x, x[0] + x[1]])):
    """The plant's optimum is (0.3, 1, 0.2): one input is free, one on its bound and one fixed."""
    return jrto.Problem(
        model, lambda x, y: y[0], constraints=lambda x, y: y[1:] - 2, lower=[0, 0, 0.2], upper=[1, 1, 0.2]
    )


class Counted:
    def __init__(self, fail_at=None):
        self.calls, self.fail_at = [], fail_at

    def __call__(self, x):
        self.calls.append(x)
        if len(self.calls) == self.fail_at:
            raise ConnectionError("the analyser is down")
        return outputs(x, np)


@pytest.mark.parametrize(
    ("method", "gradients", "per_point"),
    [(None, None, 3), (jrto.MFCA("D"), FiniteDifferences(central=True), 5), (jrto.ConstraintAdaptation(), None, 1)],
)
def test_a_numpy_plant_is_called_once_per_experiment_in_order_and_within_the_bounds(method, gradients, per_point):
    plant = Counted()
    result = jrto.run(problem(), jrto.external(plant, 2), method, u0=[1, 0, 0.2], gradients=gradients, steps=60)
    calls = np.array(plant.calls)
    assert len(calls) == result.experiments == per_point * (result.iterations + 1)
    assert (calls[::per_point] == result.u[: result.iterations + 1]).all()
    assert calls.min() >= 0 and calls.max() <= 1 and (calls[:, 2] == 0.2).all()
    if per_point > 1:
        assert result.status == Status.CONVERGED
        close(result.u[-1], [0.3, 1, 0.2], 1e-5)


def test_a_plant_that_raises_loses_nothing(caplog):
    whole = jrto.run(problem(), jrto.external(Counted(), 2), u0=[1, 0, 0.2])
    counted = Counted(fail_at=8)
    plant = jrto.external(counted, 2)
    result = jrto.run(problem(), plant, u0=[1, 0, 0.2])
    assert result.status == Status.NONFINITE and result.experiments == len(counted.calls) == 8
    assert isinstance(plant.error, ConnectionError) and "the analyser is down" in caplog.text
    close(result.u[:2], whole.u[:2], 0)
    close(result.u[-1], whole.u[1], 0)


def test_a_plant_that_fails_at_once_raises():
    with pytest.raises(ValueError, match="must return 2 outputs"):
        jrto.run(problem(), jrto.external(lambda x: x, 2), u0=[1, 0, 0.2])


def test_a_sweep_calls_an_external_plant_only_for_its_cases():
    counted = Counted()
    plant = jrto.external(counted, 2)
    starts = np.array([[1, 0, 0.2], [0, 0, 0.2], [0.5, 0.5, 0.2]])
    experiments = jrto.sweep(lambda u0: jrto.run(problem(), plant, u0=u0).experiments, starts, chunk=2)
    assert experiments.sum() == len(counted.calls)


def test_an_external_model_has_derivatives_even_at_the_edge_of_its_domain():
    model = jrto.external(lambda x: outputs(x, np) if x[1] <= 1 else [np.nan] * 2, 2)
    x = jnp.array([0.3, 1.0, 0.2])
    close(quick(jax.jacrev(model))(x), jax.jacrev(outputs)(x), 1e-8)
    close(quick(jax.hessian(model))(x), jax.hessian(outputs)(x), 3e-4)  # One-sided, so off by about a step.
    result = jrto.run(problem(model), lambda x: outputs(x) + x[0] * 0.2)
    assert result.status == Status.CONVERGED
    close(result.u[-1], [0.2, 1, 0.2], 1e-6)


def test_forward_differences_shift_the_optimum_by_half_a_step_and_central_ones_do_not():
    for central, shift in [(False, 0.025), (True, 0)]:
        result = jrto.run(problem(), outputs, u0=[1, 0, 0.2], gradients=FiniteDifferences(0.05, central))
        assert result.status == Status.CONVERGED
        close(result.u[-1], [0.3 - shift, 1, 0.2], 1e-6)


@pytest.mark.parametrize("gradients", [jrto.Exact(), FiniteDifferences(central=True)])
def test_noisy_runs_stop_near_the_optimum(gradients):
    limited = jrto.Problem(
        problem().model, lambda x, y: y[0], constraints=lambda x, y: y[1:] - 0.6, lower=[0, 0, 0.2], upper=[1, 2, 0.2]
    )
    run = quick(lambda key: jrto.run(limited, outputs, u0=[0.5, 0.1, 0.2], gradients=gradients, noise=1e-3, key=key))
    results = jax.tree.map(lambda *rows: np.stack(rows), *map(run, range(40)))
    assert (results.status == Status.CONVERGED).mean() >= 0.9
    close(results.u[:, -1] - np.asarray(jrto.optimum(limited, outputs).u), 0, 0.02)
    close(np.std((results.measured - results.y)[:, :3]), 1e-3, 2e-4)
    assert (run(3).u == results.u[3]).all() and (results.u[2] != results.u[3]).any()


def test_noise_is_no_inconsistency():
    def chain(gain):
        parts = [
            Submodel(lambda z: z[0] + gain * z[1], ["a", "b"], ["mix"]),
            Submodel(lambda z: gain * (z - 1) ** 2, ["mix"], ["loss"]),
        ]
        return Network(["a", "b"], parts)

    both = jrto.Problem(chain(1.0), lambda x, y: y[1] + x @ x, lower=[-1, -1], upper=[1, 1])
    run = quick(
        lambda key: jrto.run(
            both, chain(1.5), jrto.QNMA("B"), u0=[-1, -1], gradients=FiniteDifferences(), noise=1e-4, key=key
        )
    )
    for result in map(run, range(10)):
        assert result.status == Status.CONVERGED
        close(result.u[-1], np.array([1.5, 2.25]) / 5.875, 0.03)


def test_a_run_is_differentiated_by_its_noise():
    def run(noise):
        return jrto.run(
            problem(), outputs, u0=[0.8, 0.5, 0.2], gradients=FiniteDifferences(), noise=noise, key=1, steps=3
        ).u

    found, expected = jacobian_and_differences(run, 1e-3, 1e-8)
    assert np.abs(expected).max() > 1
    close(found, expected, 1e-5, 1e-5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"noise": 0.1}, "noise needs a key"),
        ({"noise": [1, 2, 3], "key": 0}, r"noise has the wrong shape: expected \(2,\)"),
        ({"noise": -1, "key": 0}, "noise must be finite and not negative"),
        ({"noise": 1, "key": 0.5}, "key must be one random key"),
        ({"gradients": "forward"}, "gradients must be"),
        ({"gradients": FiniteDifferences([0.1, 0.1])}, "step has the wrong shape"),
    ],
)
def test_mistakes(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jrto.run(problem(), outputs, u0=[1, 0, 0.2], **options)


def test_a_noise_that_dwarfs_an_output_is_pointed_out():
    with pytest.warns(UserWarning, match="noise of y2, 1e.03, dwarfs"):
        jrto.run(problem(), outputs, u0=[1, 0, 0.2], noise=[0.1, 1e3], key=0, steps=0)


def test_rounded_readings_are_not_mistaken_for_a_flat_plant():
    plant = jrto.external(lambda x: np.round(outputs(x, np), 4), 2)
    assert jrto.run(problem(), plant, u0=[1, 0, 0.2]).status == Status.UNRESOLVED
    close(jrto.run(problem(), plant, u0=[1, 0, 0.2], noise=3e-5).u[-1], [0.3, 1, 0.2], 0.02)
    with pytest.raises(ValueError, match="external plant cannot be differentiated"):
        jax.grad(lambda start: jrto.run(problem(), plant, u0=[start, 0, 0.2]).cost[-1])(0.5)
