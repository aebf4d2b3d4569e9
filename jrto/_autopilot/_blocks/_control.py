"""The virtual control layer's region of validity."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jrto._measuring._measurement import value_and_jacobian
from jrto.kernels._solvers._box import Box

from ._indicators import Geometry
from ._selector import Cautious, Selection


def region(
    selection: Selection, shape: Geometry, gain: Array, box: Box, acceptable_loss: Array
) -> Array:
    """How far each disturbance may move while the linear law loses less than is acceptable and breaks no limit.

    It is at most a third of a length scale, beyond which the data say little.
    """
    program, u, m = selection.program, selection.minimum.x, selection.minimum.violated.size
    problem = program.belief.problem
    nominal, weights = problem.disturbances, jnp.append(1, shape.multipliers[:m])
    if not nominal.size:
        return nominal

    def holds(change: Array) -> Array:
        moved = Cautious(program.belief.at(nominal + change), program.deviations, program.margins)
        wanted = u + gain @ change
        applied = jnp.clip(wanted, box.lower, box.upper)
        values, slopes = value_and_jacobian(moved, applied)
        gradient = weights @ slopes * box.scale + shape.multipliers[m:]
        flipped = shape.releasable & (
            shape.multipliers * (shape.multipliers - gradient @ shape.duals) < 0
        )
        loss = gradient @ shape.newton @ gradient / 2 + jnp.abs(weights[1:]) @ jnp.abs(values[1:])
        # An active constraint may use up half of its own uncertainty; any other must hold.
        leeway = jnp.where(
            selection.minimum.active[:m], moved.belief.criteria(applied)[1][1:] / 2, 0
        )
        within = jnp.all(
            values[1:][: len(problem.names.constraints)] <= leeway[: len(problem.names.constraints)]
        )
        return (
            (loss <= acceptable_loss)
            & within
            & ~flipped.any()
            & jnp.all(jnp.abs(wanted - applied) <= 1e-6 * box.scale)
        )

    farthest = (
        program.belief.processes.kernel.lengthscales[:, u.size : u.size + nominal.size].min(axis=0)
        / 3
    )
    reaches = farthest[:, None] * 2.0 ** jnp.arange(-6, 1, dtype=u.dtype)[None, :]
    changes = reaches[:, :, None] * jnp.eye(nominal.size, dtype=u.dtype)[:, None, :]
    sound = jax.vmap(holds)(jnp.stack([changes, -changes]).reshape(-1, nominal.size)).reshape(
        2, *reaches.shape
    )
    return jnp.max(jnp.where(jnp.cumprod(sound.all(axis=0), axis=1) > 0, reaches, 0), axis=1)
