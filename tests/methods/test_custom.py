"""Methods that users write from the public stages."""

import runpy

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import EXAMPLES, close, jacobian_and_differences
from scipy.optimize import minimize

import jrto
from jrto import Status

Broyden = runpy.run_path(str(EXAMPLES / "own_method.py"))["Broyden"]
START = [0.2, 0.1]


def model(x):
    return jnp.array([x[0] ** 2 + x[1] ** 2, x[0] + x[1]])


def plant(x, centre=2.0):
    return jnp.array([(x[0] - centre) ** 2 + 2 * (x[1] - 1) ** 2 + x[0] * x[1] / 2, x[0] + x[1] + x[0] ** 2 / 5])


def problem(limit=2.0, **more):
    return jrto.Problem(
        model, lambda x, y: y[0], constraints=lambda x, y: y[1] - limit, lower=[-3, -3], upper=[3, 3], **more
    )


def plant_optimum(centre=2.0, limit=2.0):
    limits = {"type": "ineq", "fun": lambda u: limit - float(plant(u)[1])}
    return minimize(lambda u: float(plant(u, centre)[0]), START, constraints=limits, tol=1e-14).x


class Plain(jrto.CustomMethod):
    gain: float = 0.4

    def propose(self, now):
        solution = now.solve(now.convexify(now.correct()))
        return jrto.Move(solution, now.filter(solution, self.gain))


def method_of(propose, memory=None):
    members = {"propose": lambda self, now: propose(now), "initial_memory": lambda self, problem, u0: memory}
    return type("Mine", (jrto.CustomMethod,), members)()


def test_the_example_converges_in_a_native_sweep():
    cases = {"centre": np.array([2.0, 1.5, 0.3])}  # The last optimum is off the limit.
    results = jrto.sweep(
        lambda case: jrto.run(problem(), lambda x: plant(x, case["centre"]), Broyden(), u0=START), cases
    )
    assert jrto.last_backend().name == "native"
    assert np.all(results.status == Status.CONVERGED) and np.all(results.iterations <= 15)
    close(results.u[:, -1], [plant_optimum(centre) for centre in cases["centre"]], 1e-6)


def test_the_example_differentiates_by_its_setting_and_by_the_plant():
    def outcomes(parameters):
        gain, centre = parameters
        result = jrto.run(problem(), lambda x: plant(x, centre), Broyden(first_gain=gain), u0=START, steps=15)
        return jnp.append(result.cost[:4].sum(), result.u[-1])

    jacobian, differences = jacobian_and_differences(outcomes, [0.3, 2.0], 1e-4)
    assert abs(jacobian[0, 0]) > 0.1 and abs(jacobian[1, 1]) > 0.1
    close(jacobian, differences, 1e-4)


def test_the_stages_compose_to_modifier_adaptation():
    wavy = jrto.Problem(
        lambda x: jnp.array([jnp.cos(x[0]) + x[1] ** 2 + x[2] ** 2, x[0] - x[1] ** 2 / 4]),
        lambda x, y: y[0],
        constraints=lambda x, y: y[1] - 1,
        equalities=lambda x, y: x[2] - x[0] ** 2 / 8,
        backoff=0.1,
        lower=[-3, -3, -3],
        upper=[3, 3, 3],
    )
    own, built_in = (
        jrto.run(wavy, plant, method, u0=[0.2, 0.1, 0], steps=8)
        for method in (Plain("D"), jrto.MA("D", 0.4, convexify=True))
    )
    close(own.u, built_in.u)
    close(own.gain, built_in.gain)
    close(own.multipliers, built_in.multipliers)


def test_a_changed_subproblem_and_a_trust_region_reach_the_optimum():
    def propose(now):
        corrected = now.correct()
        cost = lambda x, y: corrected.cost(x, y) + jnp.sum((x - now.u) ** 2)
        constraints = lambda x, y: jnp.append(corrected.constraints(x, y), x[0] - 2.9)
        damped = eqx.tree_at(lambda problem: (problem.cost, problem.constraints), corrected, (cost, constraints))
        solution = now.solve(damped, lower=now.u - 0.25, upper=now.u + 0.25)
        return jrto.Move(solution, solution.u, now.memory + 1)

    result = jrto.run(problem(2.1, backoff=0.1), plant, method_of(propose, 0), u0=START, steps=60)
    assert result.status == Status.CONVERGED
    assert np.abs(np.diff(result.u, axis=0)).max() == pytest.approx(0.25)
    close(result.u[-1], plant_optimum(), 1e-6)


class Mistaken(jrto.CustomMethod):
    """Each mistake brings the method to rest where the plant is not optimal."""

    mistake: int = 0

    def propose(self, now):
        corrected, mistake = now.correct(), self.mistake
        changed = jrto.Problem(
            lambda x: jnp.where(mistake == 0, now.problem.model(x), corrected.model(x)),
            lambda x, y: y[0] + jnp.where(mistake == 1, 1e12, 0) * jnp.sum((x - now.u) ** 2),
            constraints=lambda x, y: corrected.constraints(x, y) + jnp.where(mistake == 2, 0.5, 0),
            lower=corrected.lower,
            upper=corrected.upper,
        )
        solution = now.solve(changed, upper=jnp.where(mistake == 3, jnp.array([0.5, 3]), 3))
        return jrto.Move(solution, now.filter(solution, jnp.where(mistake == 4, 0, 0.5)))


def test_no_mistake_is_reported_as_converged():
    run = lambda mistake: jrto.run(problem(), plant, Mistaken(mistake=mistake), u0=START, steps=80)
    results = jrto.sweep(run, np.arange(6))
    assert list(results.status) == [Status.MAX_STEPS] * 5 + [Status.CONVERGED]


def test_a_collapsed_trust_region_is_no_optimum_under_noise():
    def propose(now):
        radius = now.memory
        solution = now.solve(now.correct(), lower=now.u - radius, upper=now.u + radius)
        return jrto.Move(solution, solution.u, radius / 4)

    def run(case):
        method, probes = method_of(propose, case["radius"]), jrto.FiniteDifferences()
        return jrto.run(problem(), plant, method, u0=START, steps=40, gradients=probes, noise=case["noise"], key=0)

    statuses = jrto.sweep(run, jrto.grid(radius=[0.1, -0.1], noise=[0, 1e-9, 1e-4])).status
    assert list(statuses.ravel()) == [Status.MAX_STEPS] * 3 + [Status.SOLVER_FAILED] * 3


def test_inputs_stay_within_the_bounds_and_failure_is_a_status():
    def run(case):
        return jrto.run(problem(case["limit"]), plant, Plain(gain=case["gain"]), u0=START, steps=40)

    results = jrto.sweep(run, {"gain": np.array([50, np.nan, 0.5]), "limit": np.array([2.0, 2, -9])})
    assert list(results.status) == [Status.MAX_STEPS, Status.NONFINITE, Status.INFEASIBLE]
    assert np.abs(results.u).max() == 3


def test_a_method_may_close_over_what_is_differentiated():
    def third_input(gain):
        def propose(now):
            solution = now.solve(now.correct())
            return jrto.Move(solution, now.filter(solution, gain))

        return jrto.run(problem(), plant, method_of(propose), u0=START, steps=2).u[2]

    close(*jacobian_and_differences(third_input, 0.3), 1e-6)


def solved(now):
    return now.solve(now.correct())


@pytest.mark.parametrize(
    ("propose", "memory", "message"),
    [
        (lambda now: now.u, None, "Mine.propose must return a jrto.Move"),
        (lambda now: jrto.Move(now.u, now.u), None, "with the solution that solve returned"),
        (lambda now: jrto.Move(solved(now), now.u[:1]), None, r"next input of Mine.propose .* expected \(2,\)"),
        (lambda now: jrto.Move(solved(now), now.u, now.u), None, "laid out as initial_memory"),
        (lambda now: jrto.Move(solved(now), now.u, {"a": now.u}), {"a": 0.0}, r"memory\['a'\] .* keep the shape"),
        (lambda now: jrto.Move(solved(now), now.u, 0.5), 0, "such as 0.0 in place of 0"),
        (lambda now: now.memory["a"], None, "unless the method defines `initial_memory`"),
        (lambda now: None, "first", "only arrays and numbers"),
        (lambda now: now.filter(solved(now), jnp.ones(3)), None, "gain must have the shape"),
        (lambda now: now.solve(now.u), None, "must be a jrto.Problem"),
        (lambda now: 1 if now.u[0] > 0 else 0, None, "JAX cannot trace Mine.propose"),
    ],
)
def test_mistakes_in_writing_a_method_are_named(propose, memory, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jrto.run(problem(), plant, method_of(propose, memory), u0=START)


def test_the_structure_is_checked_and_has_a_default():
    class WithInit(Plain):
        def __init__(self, gain):
            self.gain = gain

    assert WithInit(0.1).structure == "I"
    with pytest.raises(ValueError, match=r"unknown structure 0\.3"):
        Plain(0.3)


def last_advice(method, **settings):
    settings |= {"start": START, "step": 1e-4, "small_step": 0.01, "noise": 1e-8, "model_error": 5}
    autopilot = jrto.SimpleAutopilot(problem(), method=method, **settings)
    for _ in range(100):
        advice = autopilot.ask()
        if advice.kind == "stand by":
            return advice
        autopilot.tell(advice.u, plant(advice.u))
    raise AssertionError(f"no stand-by: {advice}")


def test_the_simple_autopilot_runs_the_example_and_keeps_its_journal(tmp_path):
    advice = last_advice(Broyden(), journal=tmp_path / "campaign.db")
    assert "they are optimal" in advice.reason
    close(advice.u, plant_optimum(), 0.01)
    close(last_advice(Broyden(), journal=tmp_path / "campaign.db").u, advice.u)


def test_the_simple_autopilot_calls_no_mistake_optimal():
    for mistake in range(4):
        assert "check the method" in last_advice(Mistaken(mistake=jnp.array(mistake))).reason
