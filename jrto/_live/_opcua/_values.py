"""OPC UA's values, data types and status codes, in the loop's own terms."""

import datetime
import math

import numpy as np
from asyncua import ua

from jrto._live._link import NodeInfo, Reading
from jrto._live._set_points import as_read

_DTYPES = {
    ua.VariantType.Boolean: np.dtype(bool),
    ua.VariantType.SByte: np.dtype(np.int8),
    ua.VariantType.Byte: np.dtype(np.uint8),
    ua.VariantType.Int16: np.dtype(np.int16),
    ua.VariantType.UInt16: np.dtype(np.uint16),
    ua.VariantType.Int32: np.dtype(np.int32),
    ua.VariantType.UInt32: np.dtype(np.uint32),
    ua.VariantType.Int64: np.dtype(np.int64),
    ua.VariantType.UInt64: np.dtype(np.uint64),
    ua.VariantType.Float: np.dtype(np.float32),
    ua.VariantType.Double: np.dtype(np.float64),
}
_VARIANT_TYPES = {dtype: variant_type for variant_type, dtype in _DTYPES.items()}
_CODE_BITS = 0xFFFF0000  # The other bits of a status only say more about the value.
_UNREADABLE = "BadNotReadable", "BadUserAccessDenied", "BadSecurityModeInsufficient"
_UNKNOWN = "BadNodeIdUnknown", "BadNodeIdInvalid"

# What `node_info` needs.
ATTRIBUTES = (
    ua.AttributeIds.NodeClass,
    ua.AttributeIds.DataType,
    ua.AttributeIds.ValueRank,
    ua.AttributeIds.AccessLevel,
    ua.AttributeIds.UserAccessLevel,
    ua.AttributeIds.Value,
)


def status_name(status: ua.StatusCode | None) -> str:
    """A server leaves the status out if it is good."""
    return "Good" if status is None else ua.StatusCode(ua.UInt32(status.value & _CODE_BITS)).name


def content(data: ua.DataValue) -> object:
    """None unless the status is good. An uncertain value is as missing as a bad one."""
    is_good = data.StatusCode is None or data.StatusCode.is_good()
    return data.Value.Value if is_good and data.Value is not None else None


def reading(data: ua.DataValue, server_time: object) -> Reading:
    value, status = content(data), status_name(data.StatusCode)
    if data.StatusCode is not None and not data.StatusCode.is_good():
        return Reading(math.nan, f"has the status {status}")
    if not isinstance(value, int | float) or not math.isfinite(value):
        return Reading(math.nan, "is not a number")
    if data.Value is not None and data.Value.VariantType == ua.VariantType.Float:
        value = as_read(np.float32(value))
    age = math.nan
    if data.SourceTimestamp is not None and isinstance(server_time, datetime.datetime):
        age = (server_time - data.SourceTimestamp).total_seconds()
    return Reading(float(value), age=age, is_forced=status == "GoodLocalOverride")


def data_value(value: np.generic) -> ua.DataValue:
    """Without time stamps, since many servers refuse a write that has one."""
    return ua.DataValue(ua.Variant(value.item(), _VARIANT_TYPES[value.dtype]))


def node_info(
    attributes: dict[ua.AttributeIds, ua.DataValue], declared: ua.VariantType | None
) -> NodeInfo:
    """`declared` is the built-in type that the node's data type comes down to, if there is one."""
    node_class, value = attributes[ua.AttributeIds.NodeClass], attributes[ua.AttributeIds.Value]
    if status_name(node_class.StatusCode) in _UNKNOWN:
        return NodeInfo("is missing from the server")
    if content(node_class) not in (ua.NodeClass.Variable, None):
        return NodeInfo("is not a variable, but a folder or another kind of node")
    if (status := status_name(value.StatusCode)) in _UNREADABLE + _UNKNOWN:
        return NodeInfo(f"cannot be read ({status})")

    rank = content(attributes[ua.AttributeIds.ValueRank])
    if isinstance(content(value), list) or (isinstance(rank, int) and rank >= 0):
        return NodeInfo("is not numeric: it is an array")
    # A node that is declared as any number, or as anything, shows its type only in its value.
    actual = ua.VariantType.Null if value.Value is None else value.Value.VariantType
    is_open = declared in (None, ua.VariantType.Variant, ua.VariantType.Null)
    variant_type = actual if is_open or declared is None else declared
    if variant_type == ua.VariantType.Null:
        return NodeInfo("has neither a definite data type nor a value")
    if variant_type not in _DTYPES:
        return NodeInfo(f"is not numeric: its type is {variant_type.name}")

    levels = (attributes[ua.AttributeIds.AccessLevel], attributes[ua.AttributeIds.UserAccessLevel])
    write_bit = 1 << ua.AccessLevel.CurrentWrite
    known_levels = [level for level in map(content, levels) if isinstance(level, int)]
    return NodeInfo(None, _DTYPES[variant_type], all(level & write_bit for level in known_levels))
