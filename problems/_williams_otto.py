"""The stirred reactor of Williams and Otto (1960), as in chapter 4 of the thesis.

The plant has three reactions and the model two. The unknowns are the reactions' rates per unit of
outflow, of which every mass fraction is a linear function.
"""

from collections.abc import Callable, Sequence

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from jrto import Benchmark, Network, Problem, Submodel
from jrto.kernels import find_root

HOLD_UP = 2105.0  # kg
_ZERO_CELSIUS = 273.15
_MOST_BY_PRODUCT = 0.08  # The limit on X_G.
# The starts, by mode. A test checks them against `optimum`.
_MODEL_OPTIMA = {1: (3.460756, 8.211417, 81.145658), 2: (3.543476, 8.33876, 83.19676)}


def _floats(values: ArrayLike | Sequence[float]) -> Array:
    return jnp.asarray(values, float)


def _feed(x: Array, factors: Array, activations: Array) -> tuple[Array, Array, Array]:
    """The feed's shares of A and B, and each rate constant times the residence time."""
    flow = x[0] + x[1]
    share_a = x[0] / flow
    share_b = x[1] / flow
    residence_time = HOLD_UP / flow
    constants = residence_time * factors * jnp.exp(-activations / (x[2] + _ZERO_CELSIUS))
    return share_a, share_b, constants


class ReactorPlant(eqx.Module):
    """A + B → C, B + C → P + E, C + P → G. Maps (F_A, F_B, T_R) to (X_E, X_P, X_G).

    Attributes:
        factors: The pre-exponential factors, per second.
        activations: The activation temperatures, in kelvin.
    """

    factors: Array = eqx.field(
        converter=_floats, default=(5.97e9 / 3600, 2.59e12 / 3600, 9.63e15 / 3600)
    )
    activations: Array = eqx.field(converter=_floats, default=(6666.67, 8333.33, 11111.11))

    def __call__(self, x: Array) -> Array:
        return jnp.stack(self.fractions(x)[1:])

    def fractions(self, x: Array) -> tuple[Array, Array, Array, Array]:
        """X_A, X_E, X_P and X_G."""
        feed_a, feed_b, (k1, k2, k3) = _feed(x, self.factors, self.activations)

        def rates(b: Array) -> tuple[Array, Array, Array, Array]:
            """With X_B known, the balances of A, P and C give the rates, and X_P."""
            r1 = feed_a * k1 * b / (1 + k1 * b)
            # X_C is the positive root of a quadratic.
            loss = 1 + 2 * k2 * b
            linear = loss - k3 * r1
            c = 4 * r1 / (linear + jnp.sqrt(linear**2 + 4 * k3 * r1 * (loss + 2 * k2 * b)))
            p = k2 * b * c / (1 + k3 * c / 2)
            return r1, k2 * b * c, k3 * c * p, p

        def balance_b(b: Array) -> Array:
            return feed_b - b - sum(rates(b)[:2])  # The first two reactions use B.

        b = find_root(balance_b, feed_b / 2).x
        r1, r2, r3, p = rates(b)
        return feed_a - r1, 2 * r2, p, 1.5 * r3


class ReactorModel(eqx.Module):
    """A + 2B → P + E, A + B + P → G. Maps (F_A, F_B, T_R) to (X_E, X_P, X_G).

    Attributes:
        factors: The pre-exponential factors, per second.
        activations: The activation temperatures, in kelvin.
    """

    factors: Array = eqx.field(converter=_floats, default=(2.189e8, 4.309e13))
    activations: Array = eqx.field(converter=_floats, default=(8077.6, 12438.5))

    def __call__(self, x: Array) -> Array:
        return jnp.stack(self.fractions(x)[1:])

    def fractions(self, x: Array) -> tuple[Array, Array, Array, Array]:
        """X_A, X_E, X_P and X_G."""
        feed_a, feed_b, (k1, k2) = _feed(x, self.factors, self.activations)

        def balances(rates: Array) -> Array:
            r1, r2 = rates
            a, b = feed_a - r1 - r2, feed_b - 2 * r1 - r2
            return jnp.stack([r1 - k1 * a * b**2, r2 - k2 * a * b * (r1 - r2)])

        # A guess well short of the limiting reactant avoids the roots with negative fractions.
        highest_rate = jnp.minimum(feed_a, feed_b / 2)
        guess = highest_rate * jnp.array([0.4, 0.1], x.dtype)
        r1, r2 = find_root(balances, guess).x
        return feed_a - r1 - r2, 2 * r1, r1 - r2, 3 * r2


def reactor_network(model: ReactorModel | None = None) -> Network:
    """The model, by default `ReactorModel()`, as a network of one balance per measured species."""
    model = ReactorModel() if model is None else model

    def reactants(z: Array) -> tuple[Array, Array, Array]:
        """X_A, X_B and the rate constants, where z begins (F_A, F_B, T_R, X_E, X_G)."""
        feed_a, feed_b, constants = _feed(z, model.factors, model.activations)
        a = feed_a - z[3] / 2 - z[4] / 3
        b = feed_b - z[3] - z[4] / 3
        return a, b, constants

    def balance_e(z: Array) -> Array:
        a, b, (k1, _) = reactants(z)
        return 2 * k1 * a * b**2

    def balance_g(z: Array) -> Array:
        a, b, (_, k2) = reactants(z)
        return 3 * k2 * a * b * z[5]

    inputs = ("F_A", "F_B", "T_R")
    balances = [
        Submodel(balance_e, (*inputs, "X_E", "X_G"), ["X_E"]),
        Submodel(lambda z: z[0] / 2 - z[1] / 3, ["X_E", "X_G"], ["X_P"]),
        Submodel(balance_g, (*inputs, "X_E", "X_G", "X_P"), ["X_G"]),
    ]
    return Network(inputs, balances, guess={"X_E": 0.2, "X_G": 0.08})


def _negative_profit(x: Array, y: Array) -> Array:
    feed_costs = 76.23 * x[0] + 114.34 * x[1]
    product_value = 1143.38 * y[1] + 25.92 * y[0]  # Of the P and E in each kg of outflow.
    return feed_costs - product_value * (x[0] + x[1])


def _by_product_limit(x: Array, y: Array) -> Array:
    return y[2:] - _MOST_BY_PRODUCT


def reactor_problem(
    model: Callable[[Array], Array] | Network | None = None, *, mode: int = 1
) -> Problem:
    """The reactor's problem on `model`, by default `ReactorModel()`.

    Mode 1 limits the by-product X_G, and mode 2 does not.
    """
    if mode not in (1, 2):
        raise ValueError(f"mode must be 1 or 2, got {mode!r}")
    return Problem(
        ReactorModel() if model is None else model,
        _negative_profit,
        constraints=_by_product_limit if mode == 1 else None,
        lower=[3, 6, 80],
        upper=[4.5, 11, 105],
        input_names=("F_A", "F_B", "T_R"),
        output_names=("X_E", "X_P", "X_G"),
        constraint_names=("X_G - 0.08",) if mode == 1 else None,
        cost_name="-profit",
        units={"F_A": "kg/s", "F_B": "kg/s", "T_R": "°C", "-profit": "$/s"},
    )


def reactor(mode: int) -> Benchmark:
    limit = "with a limit on the by-product" if mode == 1 else "without the limit"
    start = _floats(_MODEL_OPTIMA[mode])
    autopilot = {
        "model_error": (0.06, 0.02, 0.1),
        "acceptable_loss": 0.3,
        "small_step": (0.01, 0.02, 0.1),
        "start": start,
    }
    return Benchmark(
        problem=reactor_problem(mode=mode),
        plant=ReactorPlant(),
        u0=start,
        description=f"The Williams–Otto reactor, {limit}",
        noise=2e-5,
        autopilot=autopilot,
    )


def reactor_as_network() -> Benchmark:
    return Benchmark(
        problem=reactor_problem(reactor_network()),
        plant=ReactorPlant(),
        u0=_floats(_MODEL_OPTIMA[1]),
        description="The reactor with one submodel per species, for structures A and B",
    )
