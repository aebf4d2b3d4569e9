import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import close

import jrto
from jrto import Status


class Line(eqx.Module):
    slope: jax.Array
    offset: jax.Array

    def __call__(self, x):
        return self.slope * x + self.offset


def problem(**limits):
    return jrto.Problem(
        Line(jnp.array(1.0), jnp.array(0.5)), lambda x, y: x[0] ** 2 - 2 * y[0], lower=0.1, upper=3, **limits
    )


def curved(x):
    return 2 * jnp.sqrt(x)  # The optimum is u = 1, and a line through the origin fits with slope 2/√u.


def test_two_step_stops_short_under_structural_mismatch_where_isope_arrives():
    slope = lambda model: model.slope
    through_origin = eqx.tree_at(lambda p: p.model.offset, problem(), jnp.array(0.0))
    short = jrto.run(through_origin, curved, jrto.TwoStep(slope), u0=2.5, steps=60)
    assert short.status == Status.STALLED and short.experiments == short.iterations + 1
    close(short.u[-1], [4 ** (1 / 3)], 1e-5)
    exact = jrto.run(through_origin, curved, jrto.ISOPE(slope), u0=2.5, steps=60)
    assert exact.status == Status.CONVERGED
    close(exact.u[-1], [1], 1e-6)


def test_two_step_arrives_if_the_structure_is_right():
    result = jrto.run(problem(), Line(1.7, 0.5), jrto.TwoStep(lambda model: model.slope, gain=1), u0=1)
    close(result.u[-1], [1.7], 1e-5)


def test_isope_fits_all_the_models_arrays_by_default():
    close(jrto.run(problem(), curved, jrto.ISOPE(), u0=2.5, steps=60).u[-1], [1], 1e-6)


def test_constraint_adaptation_meets_the_plants_limit_but_not_its_gradient():
    limited = jrto.run(problem(constraints=lambda x, y: y - 1.6), curved, jrto.ConstraintAdaptation(), u0=0.2, steps=60)
    close(limited.u[-1], [0.64], 1e-6)
    free = jrto.run(problem(), lambda x: 2 * x, jrto.ConstraintAdaptation(), u0=0.2, steps=60)
    assert free.status == Status.STALLED
    close(free.u[-1], [1], 1e-6)  # The model's optimum; the plant's is 2.


def test_a_convex_approximation_mends_an_inadequate_model():
    wavy = jrto.Problem(lambda x: x**2 + jnp.cos(3 * x), lambda x, y: y[0], lower=-3, upper=3)
    assert jrto.run(wavy, jnp.square, jrto.MA("D"), u0=0.5, steps=60).status == Status.MAX_STEPS
    result = jrto.run(wavy, jnp.square, jrto.ConvexMA(), u0=0.5, steps=60)
    assert result.status == Status.CONVERGED
    close(result.u[-1], [0], 1e-6)


def test_three_levels_reach_the_plants_optimum_with_an_external_middle():
    expensive = jrto.external(lambda x: 2.1 * x**0.45, 1)
    result = jrto.run(problem(), curved, jrto.ThreeLevel(expensive), u0=2.5)
    assert result.status == Status.CONVERGED and result.iterations <= 8
    close(result.u[-1], [1], 1e-6)


def test_fitting_needs_parameters():
    with pytest.raises(ValueError, match="needs a model with parameters"):
        jrto.run(jrto.Problem(jnp.sin, lambda x, y: y[0], lower=0, upper=1), jnp.sin, jrto.TwoStep())


def test_a_comparison_scores_each_method():
    plain = jrto.Problem(lambda x: x**2 / 4, lambda x, y: y[0], lower=-5, upper=5)
    methods = {"adaptive": jrto.MFCA("D"), "slow": jrto.MA("D", 0.125)}
    comparison = jrto.compare(plain, lambda x: (x - 1) ** 2, methods, u0=0, steps=8)
    table = comparison.to_dataframe()
    close(table["lost profit"], [1.36, np.sum(0.25 ** np.arange(9))])
    assert table["to 1e-4"].iloc[0] == 2 and table["to 1e-4"].isna().iloc[1]
    assert list(table["experiments"]) == [6, 18]
    assert len(jrto.plot_comparison(comparison).axes) == 3
