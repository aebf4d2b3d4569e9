"""CasADi's SQP solver, mapped over a batch."""

import functools
from typing import Any

import casadi
import numpy as np

_QUIET = {"print_header": False, "print_iteration": False, "print_status": False, "print_time": False}
_QP = {"print_header": False, "print_iter": False, "print_info": False, "max_iter": 30, "error_on_fail": False}


class MappedSolver:
    """Solves one program for many parameters, with exact derivatives. Arrays hold one case per column."""

    def __init__(self, program: dict[str, Any], **options: Any) -> None:
        # The parameters' multipliers are not needed, and would cost a further evaluation.
        options |= _QUIET | {"qpsol": "qrqp", "qpsol_options": _QP, "calc_lam_p": False, "show_eval_warnings": False}
        self._map = functools.cache(casadi.nlpsol("solver", "sqpmethod", program, options).map)

    def __call__(self, x0: np.ndarray, **arguments: Any) -> dict[str, np.ndarray]:
        try:
            return {key: value.full() for key, value in self._map(x0.shape[1])(x0=x0, **arguments).items()}
        except RuntimeError:
            if x0.shape[1] == 1:
                single = self._map(1)
                return {key: np.full(single.size_out(key), np.nan) for key in single.name_out()}
        # One case that breaks down ends the whole map, so it is sought by halves.
        halves = [
            self(
                x0[:, half],
                **{key: value[:, half] if np.ndim(value) == 2 else value for key, value in arguments.items()},
            )
            for half in np.array_split(np.arange(x0.shape[1]), 2)
        ]
        return {key: np.hstack([half[key] for half in halves]) for key in halves[0]}
