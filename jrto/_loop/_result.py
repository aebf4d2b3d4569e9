"""The record of a run."""

from typing import TYPE_CHECKING

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jrto._problem._names import Names
from jrto.kernels._residuals import Residuals, unpacked_residuals
from jrto.kernels._status import Status, describe_batch
from jrto.kernels._tolerance import Tolerance

if TYPE_CHECKING:
    import pandas

# Beside a constraint's largest value. An active constraint is met no more closely than this.
_ROUNDING = Tolerance(0.5)


class Result(eqx.Module):
    """What `run` did. Under `vmap` or `sweep`, every array gains leading batch axes.

    Attributes:
        u: The applied inputs, in `steps + 1` rows. Row 0 is the start, and rows after the end
            repeat the last.
        y: The plant's outputs, row by row, without any simulated noise.
        measured: The outputs as the method saw them.
        cost: The plant's cost, row by row.
        constraints: The plant's constraints, row by row.
        equalities: The plant's equalities, row by row.
        gain: `gain[k]` led from `u[k]` to `u[k + 1]`. It is zero after the end.
        infeasible: Whether step k found the corrected problem infeasible, and moved to least
            violation.
        multipliers: Those of the constraints and then the equalities, as estimated at the last
            input.
        bound_multipliers: Likewise for the bounds: positive at an upper bound, negative at a
            lower one.
        inconsistency: For each submodel, the share of the plant's gradient that its correction
            misses at the last input.
        iterations: The moves made, so that `u[iterations]` is the last input.
        experiments: Every plant evaluation that a real plant would need, those for gradients
            included.
        status: A `Status`.
        names: The problem's names and units.
    """

    u: Float[Array, "*batch rows inputs"]
    y: Float[Array, "*batch rows outputs"]
    measured: Float[Array, "*batch rows outputs"]
    cost: Float[Array, "*batch rows"]
    constraints: Float[Array, "*batch rows constraints"]
    equalities: Float[Array, "*batch rows equalities"]
    gain: Float[Array, "*batch steps"]
    infeasible: Bool[Array, "*batch steps"]
    multipliers: Float[Array, "*batch limits"]
    bound_multipliers: Float[Array, "*batch inputs"]
    inconsistency: Float[Array, "*batch submodels"]
    iterations: Int[Array, "*batch"]
    experiments: Int[Array, "*batch"]
    status: Int[Array, "*batch"]
    names: Names = eqx.field(static=True)
    # These two are None in a result that was stored without them.
    _residuals: Float[Array, "*batch 3"] | None = eqx.field(kw_only=True, default=None)
    _uncertainty: Float[Array, "*batch inputs"] | None = eqx.field(kw_only=True, default=None)

    @property
    def residuals(self) -> Residuals | None:
        """How far the last input is from meeting the plant's optimality conditions."""
        return None if self._residuals is None else unpacked_residuals(self._residuals)

    @property
    def uncertainty(self) -> Float[Array, "*batch inputs"] | None:
        """How far the plant's optimum may lie from each last input, in that input's units.

        It counts the noise and the bias of finite differences, and is meant to hold in more than
        99 % of runs. It is infinite while the measurements do not locate the optimum. If they are
        exact it is zero, and `residuals` tells how near the run has come.
        """
        return self._uncertainty

    @property
    def active_limits(self) -> list[str]:
        """The constraints and bounds that hold a single run's optimum back, in words.

        The list is empty unless the run has converged.
        """
        if np.ndim(self.status):
            raise ValueError(
                f"active_limits needs a single run, got a batch of shape {np.shape(self.status)}"
            )
        if int(self.status) != Status.CONVERGED:
            return []
        # The multipliers of the equalities come last, and are left out.
        constraints = zip(self.names.constraints, np.asarray(self.multipliers), strict=False)
        active = [name for name, multiplier in constraints if multiplier > 0]
        bounds = zip(self.names.inputs, np.asarray(self.bound_multipliers), strict=True)
        for name, multiplier in bounds:
            if multiplier:
                side = "upper" if multiplier > 0 else "lower"
                active.append(f"{name} at its {side} bound")
        return active

    def to_dataframe(self) -> "pandas.DataFrame":
        """One row per row of `u`, with the gain that led to it.

        A batch gets the index `(case, iteration)`.
        """
        import pandas

        names = self.names
        no_gain_at_start = np.full((*np.shape(self.status), 1), np.nan)
        gain = np.concatenate([no_gain_at_start, self.gain], axis=-1)
        blocks = [
            (names.inputs, self.u),
            (names.outputs, self.y),
            ((names.cost,), self.cost[..., None]),
            (names.constraints, self.constraints),
            (names.equalities, self.equalities),
            (("gain",), gain[..., None]),
        ]
        columns = [name for block_names, _ in blocks for name in block_names]
        table = np.concatenate([np.asarray(values) for _, values in blocks], axis=-1)

        index: pandas.Index = pandas.RangeIndex(self.u.shape[-2], name="iteration")
        if np.ndim(self.status):
            cases = range(self.status.size)
            index = pandas.MultiIndex.from_product([cases, index], names=["case", "iteration"])
        return pandas.DataFrame(table.reshape(-1, len(columns)), index=index, columns=columns)

    def __repr__(self) -> str:
        if batch := describe_batch(self, "runs"):
            return batch
        return "\n".join([*_outcome_lines(self), *_limit_lines(self), *_trouble_lines(self)])


def _outcome_lines(result: Result) -> list[str]:
    """How a single run ended, where, and at what cost."""
    names, status = result.names, Status(int(result.status))
    effort = f"{result.iterations} iterations ({result.experiments} experiments)"
    label = "Optimum" if status == Status.CONVERGED else "Last input"
    inputs = ", ".join(map(names.quantity, names.inputs, np.asarray(result.u)[-1]))

    cost = np.asarray(result.cost)
    costs = f"{names.quantity(names.cost, cost[-1])}, from {cost[0]:.9g} at the start"
    if cost[0] < cost[-1] and _violations(result, row=0):
        costs += ", which broke a limit"  # Or the run would seem to have made things worse.
    return [
        f"{status.name} after {effort}. {status.message}",
        f"{label}: {inputs}",
        *_uncertainty_lines(result),
        f"Plant: {costs}",
    ]


def _uncertainty_lines(result: Result) -> list[str]:
    """How well the optimum is known, if the measurements have errors."""
    uncertainty, names = result.uncertainty, result.names
    if uncertainty is None or not np.any(uncertainty):
        return []
    if not np.isfinite(uncertainty).all():
        return ["Uncertainty: the measurements do not locate the optimum"]
    distances = zip(names.inputs, np.asarray(uncertainty), strict=True)
    parts = [f"{name} ± {distance:.2g} {names.unit(name)}".rstrip() for name, distance in distances]
    return [f"Uncertainty: {', '.join(parts)}"]


def _limit_lines(result: Result) -> list[str]:
    lines = []
    if int(result.status) == Status.CONVERGED:
        lines.append(f"Active limits: {', '.join(result.active_limits) or 'none'}")
    elif violations := _violations(result, row=-1):
        lines.append(f"Limits not met: {', '.join(violations)}")
    if worst := _worst_violations(result):
        lines.append(f"Worst violations on the way: {', '.join(worst)}")
    return lines


def _trouble_lines(result: Result) -> list[str]:
    lines = []
    failed_at_start = int(result.status) == Status.NONFINITE and result.iterations == 0
    if failed_at_start and not np.isfinite(result.y[0]).all():
        lines.append("The plant's outputs are not finite at the start.")
    for name, share in zip(result.names.submodels, np.asarray(result.inconsistency), strict=True):
        if share > 0:
            lines.append(
                f"Submodel {name!r} is inconsistent: it misses {share:.1%} of the plant's gradient."
            )
    if count := np.count_nonzero(result.infeasible):
        lines.append(
            f"The corrected problem was infeasible in {count} steps, which went to least violation."
        )
    return lines


def _violations(result: Result, row: int) -> list[str]:
    """The limits that the plant missed in that row, with their values."""
    names = result.names
    misses = np.append(np.maximum(result.constraints[row], 0), result.equalities[row])
    limits = zip(names.constraints + names.equalities, misses, strict=True)
    return [names.quantity(name, miss, 3) for name, miss in limits if abs(miss) > 0]


def _worst_violations(result: Result) -> list[str]:
    """The constraints that were broken by more than at the end, with their worst values."""
    names, histories = result.names, np.asarray(result.constraints).T
    found = []
    for name, values in zip(names.constraints, histories, strict=True):
        rounding = _ROUNDING.of(values) * np.abs(values).max()
        final_violation = max(values[-1], 0)
        if values.max() > final_violation + rounding:
            worst = names.quantity(name, values.max(), 3)
            found.append(f"{worst} at iteration {values.argmax()}")
    return found
