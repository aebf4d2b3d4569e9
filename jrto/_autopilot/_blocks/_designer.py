"""The experiment designer: of the safe experiments near the selected input, the one that settles most doubt."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jrto.kernels._linalg._small import divide, max_norm
from jrto.kernels._solvers._box import Box

from ._combiner import Belief
from ._compressor import WIDTH
from ._indicators import Geometry, doubts
from ._selector import Selection

_LENGTHS = (1.0, 0.4, 0.15, 0.05)  # In widths of a cluster.


def _joint(belief: Belief, u: Array, other: Array) -> Array:
    """By output, the covariance of the value and the gradient at `u`, and then the value at `other`."""
    here = belief.place(u)
    points = jnp.concatenate([jnp.tile(here, (u.size + 1, 1)), belief.place(other)[None]])
    weights = (
        jnp.eye(u.size + 2, here.size + 1, dtype=u.dtype)
        .at[-1]
        .set(jnp.eye(1, here.size + 1, dtype=u.dtype)[0])
    )
    return jax.vmap(lambda process: process._predict(points, weights)[1])(belief.processes)


def covariance_now(belief: Belief, shape: Geometry, u: Array) -> Array:
    """That of the Lagrangian's gradient followed by the constraints."""
    return jnp.einsum(
        "oia,oab,ojb->ij", shape.response, _joint(belief, u, u)[:, :-1, :-1], shape.response
    )


def cost_change(belief: Belief, u: Array, other: Array, by_output: tuple[Array, Array]) -> Array:
    """The variance of the cost at `u` minus that at `other`, given its derivatives by the outputs at each."""
    joint, (here, there) = _joint(belief, u, other), by_output
    return jnp.maximum(
        here**2 @ joint[:, 0, 0]
        + there**2 @ joint[:, -1, -1]
        - 2 * (here * there) @ joint[:, 0, -1],
        0,
    )


def design(
    selection: Selection,
    shape: Geometry,
    covariance: Array,
    box: Box,
    small_step: Array,
    noise: Array,
) -> Array:
    """The validation experiment. `noise` is the variance that its outputs will have."""
    program, u = selection.program, selection.minimum.x
    belief, before = program.belief, doubts(shape, covariance, small_step)
    # Along the doubtful direction, each free axis, off each active limit, and off all at once.
    inward = -shape.duals * jnp.where(shape.releasable, jnp.sign(shape.multipliers), 0)[None, :]
    inward = (inward * divide(1.0, max_norm(inward.T))[None, :]).T
    along = jnp.concatenate([before.direction[None], shape.free])
    along *= divide(1.0, max_norm(along), max_norm(along) > 1e-6 * small_step.min())[:, None]
    along = jnp.concatenate([along, -along])
    away = inward.sum(axis=0, keepdims=True)
    directions = jnp.concatenate([along, along + away / 2, inward, away])
    widths = jnp.minimum(
        WIDTH * belief.processes.kernel.lengthscales[:, : u.size].min(axis=0), box.scale / 8
    )
    moves = (
        directions
        * box.scale[None]
        * divide(1.0, max_norm(directions * (box.scale / widths)[None]))[:, None]
    )
    moves = jnp.concatenate([0 * u[None], *(length * moves for length in _LENGTHS)])
    candidates = jnp.clip(u[None] + moves, box.lower[None], box.upper[None])

    def merit(candidate: Array) -> Array:
        joint, values = _joint(belief, u, candidate), program(candidate)
        shared = jnp.einsum("oia,oa->oi", shape.response, joint[:, :-1, -1])
        after = doubts(
            shape,
            covariance - shared.T @ (shared / (joint[:, -1, -1] + noise)[:, None]),
            small_step,
        )
        doubt, settled = sum(before[:3]), sum(before[:3]) - sum(after[:3])
        is_safe = jnp.all((values <= 0) | (program.deviations + program.margins == 0)) | jnp.all(
            candidate == u
        )
        expense = jnp.maximum(values[0] - selection.minimum.values[0], 0)
        return jnp.where(
            is_safe & jnp.isfinite(values).all(),
            jnp.nan_to_num(settled / (1 + expense / doubt)),
            -jnp.inf,
        )

    return candidates[jnp.argmax(jax.vmap(merit)(candidates))]
