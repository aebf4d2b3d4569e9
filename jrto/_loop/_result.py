"""The record of a run."""

from typing import TYPE_CHECKING

import equinox as eqx
import numpy as np
from jaxtyping import Array

from jrto._problem._names import Names
from jrto.kernels._status import Status, describe_batch

if TYPE_CHECKING:
    import pandas


class Result(eqx.Module):
    """What `run` did. Under `vmap` or `sweep`, every array gains leading batch axes.

    Attributes:
        u: The applied inputs, in `steps + 1` rows. Row 0 is the start; rows after the end repeat the last.
        y: The plant's outputs, row by row, without any simulated noise.
        measured: The outputs as the method saw them.
        cost: The plant's cost, row by row.
        constraints: The plant's constraints, row by row.
        equalities: The plant's equalities, row by row.
        gain: `gain[k]` led from `u[k]` to `u[k + 1]`. It is zero after the end.
        infeasible: Whether step k found the corrected problem infeasible, and moved to least violation.
        multipliers: Those of the constraints and then the equalities, as estimated at the last input.
        bound_multipliers: Likewise for the bounds: positive at an upper bound, negative at a lower one.
        inconsistency: For each submodel, the share of the plant's gradient that its correction misses there.
        iterations: The moves made, so that `u[iterations]` is the last input.
        experiments: Every plant evaluation that a real plant would need, those for gradients included.
        status: A `Status`.
        names: The problem's names and units.
    """

    u: Array
    y: Array
    measured: Array
    cost: Array
    constraints: Array
    equalities: Array
    gain: Array
    infeasible: Array
    multipliers: Array
    bound_multipliers: Array
    inconsistency: Array
    iterations: Array
    experiments: Array
    status: Array
    names: Names = eqx.field(static=True)

    @property
    def active_limits(self) -> list[str]:
        """The constraints and bounds that hold a single run's optimum back, in words; none unless it converged."""
        if np.ndim(self.status):
            raise ValueError(
                f"active_limits needs a single run, got a batch of shape {np.shape(self.status)}"
            )
        if int(self.status) != Status.CONVERGED:
            return []
        constraints = zip(self.names.constraints, np.asarray(self.multipliers), strict=False)
        bounds = zip(self.names.inputs, np.asarray(self.bound_multipliers), strict=True)
        return [name for name, multiplier in constraints if multiplier > 0] + [
            f"{name} at its {'upper' if multiplier > 0 else 'lower'} bound"
            for name, multiplier in bounds
            if multiplier
        ]

    def to_dataframe(self) -> "pandas.DataFrame":
        """One row per row of `u`, with the gain that led to it. A batch gets the index `(case, iteration)`."""
        import pandas

        names, n_rows = self.names, self.u.shape[-2]
        gain = np.concatenate([np.full((*np.shape(self.status), 1), np.nan), self.gain], axis=-1)
        blocks = [
            self.u,
            self.y,
            self.cost[..., None],
            self.constraints,
            self.equalities,
            gain[..., None],
        ]
        columns = [
            *names.inputs,
            *names.outputs,
            names.cost,
            *names.constraints,
            *names.equalities,
            "gain",
        ]
        index: pandas.Index = pandas.RangeIndex(n_rows, name="iteration")
        if np.ndim(self.status):
            index = pandas.MultiIndex.from_product(
                [range(self.status.size), index], names=["case", "iteration"]
            )
        table = np.concatenate([np.asarray(block) for block in blocks], axis=-1)
        return pandas.DataFrame(table.reshape(-1, len(columns)), index=index, columns=columns)

    def _violations(self, row: int) -> list[str]:
        names = self.names
        values = np.append(np.maximum(self.constraints[row], 0), self.equalities[row])
        pairs = zip(names.constraints + names.equalities, values, strict=True)
        return [names.quantity(name, value, 3) for name, value in pairs if abs(value) > 0]

    def _worst_violations(self) -> list[str]:
        """Those of the constraints that were larger than at the end, and more than rounding."""
        found = []
        for name, values in zip(
            self.names.constraints, np.asarray(self.constraints).T, strict=True
        ):
            rounding = np.finfo(values.dtype).eps ** 0.5 * np.abs(values).max()
            if values.max() > max(values[-1], 0) + rounding:
                found.append(
                    f"{self.names.quantity(name, values.max(), 3)} at iteration {values.argmax()}"
                )
        return found

    def __repr__(self) -> str:
        if batch := describe_batch(self, "runs"):
            return batch
        names, status = self.names, Status(int(self.status))
        u, cost = np.asarray(self.u), np.asarray(self.cost)
        lines = [
            f"{status.name} after {self.iterations} iterations ({self.experiments} experiments). {status.message}",
            f"{'Optimum' if status == Status.CONVERGED else 'Last input'}: "
            + ", ".join(map(names.quantity, names.inputs, u[-1])),
            f"Plant: {names.quantity(names.cost, cost[-1])}, from {cost[0]:.9g} at the start"
            + ", which broke a limit" * bool(cost[0] < cost[-1] and self._violations(0)),
        ]
        if status == Status.CONVERGED:
            lines.append(f"Active limits: {', '.join(self.active_limits) or 'none'}")
        elif violations := self._violations(-1):
            lines.append(f"Limits not met: {', '.join(violations)}")
        if worst := self._worst_violations():
            lines.append(f"Worst violations on the way: {', '.join(worst)}")
        if status == Status.NONFINITE and self.iterations == 0 and not np.isfinite(self.y[0]).all():
            lines.append("The plant's outputs are not finite at the start.")
        for name, share in zip(names.submodels, np.asarray(self.inconsistency), strict=True):
            if share > 0:
                lines.append(
                    f"Submodel {name!r} is inconsistent: it misses {share:.1%} of the plant's gradient."
                )
        if count := np.count_nonzero(self.infeasible):
            lines.append(
                f"The corrected problem was infeasible in {count} steps, which went to least violation."
            )
        return "\n".join(lines)
