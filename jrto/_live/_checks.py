"""What must hold of the nodes before the first sample, and again after each reconnection."""

from collections.abc import Mapping

import numpy as np

from jrto._autopilot._base import AutopilotBase
from jrto._problem._problem import Problem

from ._link import Link, NodeInfo, ServerNotReady
from ._nodes import NodeMap


def checked_types(
    link: Link, nodes: NodeMap, problem: Problem, writes: bool
) -> dict[str, np.dtype]:
    """The data type of each node, by its id. An error names every node that is at fault."""
    roles = nodes.by_role()
    infos = dict(zip(roles.values(), link.describe(list(roles.values())), strict=True))
    bounds = np.column_stack([problem.lower, problem.upper])
    written = dict(zip(nodes.set_points.values(), bounds, strict=True)) if writes else {}
    faults = []
    first_roles: dict[str, str] = {}
    for role, node in roles.items():
        is_flag = node in (nodes.permit, nodes.heartbeat)
        must_write = node in written or node == nodes.heartbeat
        if fault := _fault(infos[node], is_flag, must_write, written.get(node)):
            hint = "; a comment needs a line of its own" if " #" in node else ""
            faults.append(f"\n  {role}: {node} {fault}{hint}")
        elif (first_role := first_roles.setdefault(infos[node].server_id, role)) != role:
            faults.append(f"\n  {role}: {node} is the same node as {first_role}")
    if faults:
        raise ServerNotReady("these nodes cannot be used:" + "".join(faults))
    return {node: info.dtype for node, info in infos.items() if info.dtype is not None}


def _fault(
    info: NodeInfo, is_flag: bool, must_write: bool, bounds: np.ndarray | None
) -> str | None:
    if info.dtype is None:
        return info.fault
    if info.dtype.kind == "b" and not is_flag:
        return "is not numeric: its type is Boolean"
    if must_write and not info.is_writable:
        return "is not writable, or not by this user"
    if bounds is not None and info.dtype.kind in "iu":
        limits = np.iinfo(info.dtype)
        if bounds[0] < limits.min or bounds[1] > limits.max:
            return (
                f"holds {limits.min} to {limits.max}, "
                f"but the input's bounds are {bounds[0]:g} and {bounds[1]:g}"
            )
    return None


def keep_to_whole_numbers(
    autopilot: AutopilotBase, nodes: NodeMap, types: Mapping[str, np.dtype]
) -> list[str]:
    """Gives integer set-points a resolution of 1 if they have none, and returns their names.

    Rounding an advice afterwards could take it past a limit.
    """
    given = autopilot._core.resolution
    resolution = np.zeros(len(nodes.set_points)) if given is None else np.array(given, float)
    amended = []
    for index, (name, node) in enumerate(nodes.set_points.items()):
        step = resolution[index]
        if types[node].kind == "f":
            continue
        if step != round(step):
            raise ValueError(
                f"{name} is set in whole numbers at {node}, but its resolution is {step:g}"
            )
        if not step:
            resolution[index] = 1
            amended.append(name)
    if amended:
        try:
            autopilot._amend({"resolution": resolution})
        except ValueError as error:
            whole = " and ".join(f"{name} at {nodes.set_points[name]}" for name in amended)
            raise ValueError(f"only whole numbers can be set for {whole}, but {error}") from None
    return amended
