"""The optimisers of `tune`. Each yields its iterates, and leaves it to the caller when to stop."""

from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import PyTree

from jrto.kernels._compiling import jit
from jrto.kernels._solvers._lbfgs import lbfgs
from jrto.kernels._types import Scalar, Vector

from ._parameters import Bounds, FlatParameters, flatten

if TYPE_CHECKING:
    import optax

FlatLoss: TypeAlias = Callable[[Vector], Scalar]


class Iterate(NamedTuple):
    x: Vector
    loss: Scalar
    gradient: Vector


def _with_gradient(loss: FlatLoss) -> Callable[[Vector], tuple[Scalar, Vector]]:
    # JAX's own jit traces it once, however many places call it.
    return jax.jit(jax.value_and_grad(loss))


def lbfgs_iterates(loss: FlatLoss, parameters: FlatParameters) -> Iterator[Iterate]:
    """The iterates of jaxopt's bounded L-BFGS. They end if it cannot move."""
    # Of the line searches, this one compiles the loss the fewest times.
    solver = lbfgs(
        _with_gradient(loss), bounded=True, value_and_grad=True, linesearch="backtracking"
    )

    @jit
    def advance(is_first: bool, x: Vector, state: PyTree, bounds: Bounds) -> tuple[Vector, PyTree]:
        """One program for the start and the steps, so that native code holds the loss only once."""

        def start() -> tuple[Vector, PyTree]:
            return x, solver.init_state(x, bounds)

        def step() -> tuple[Vector, PyTree]:
            next_x, next_state = solver.update(x, state, bounds)
            return next_x, next_state

        return lax.cond(is_first, start, step)

    x, bounds = parameters.start, parameters.bounds
    state_shapes = jax.eval_shape(solver.init_state, x, bounds)
    blank_state = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), state_shapes)
    _, state = advance(True, x, blank_state, bounds)
    state = jax.device_get(state)
    while True:
        yield Iterate(x=x, loss=state.value, gradient=state.grad)
        next_x, state = jax.device_get(advance(False, x, state, bounds))
        if np.array_equal(next_x, x):
            return
        x = next_x


def optax_iterates(
    optimizer: "optax.GradientTransformation", loss: FlatLoss, parameters: FlatParameters
) -> Iterator[Iterate]:
    """The iterates of an Optax optimiser, each clipped to the bounds. They never end."""
    import optax

    # Those that search along a line need the loss itself, and the others then ignore it.
    extended = optax.with_extra_args_support(optimizer)
    as_tree, bounds = parameters.tuned_tree, parameters.bounds

    @jit
    def update(x: Vector, value: Scalar, gradient: Vector, state: PyTree) -> tuple[Vector, PyTree]:
        gradient_tree = as_tree(gradient)
        change, state = extended.update(
            gradient_tree,
            state,
            as_tree(x),
            value=value,
            grad=gradient_tree,
            value_fn=lambda tree: loss(flatten(tree)),
        )
        return jnp.clip(x + flatten(change), bounds.lower, bounds.upper), state

    evaluate = jit(_with_gradient(loss))
    x = parameters.start
    state = extended.init(as_tree(x))
    while True:
        value, gradient = evaluate(x)
        yield Iterate(x=x, loss=value, gradient=gradient)
        x, state = update(x, value, gradient, state)
