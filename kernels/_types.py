"""Names for the kinds of array that the kernels pass around, for one instance of a batch."""

from collections.abc import Sequence
from typing import TypeAlias

from jaxtyping import Array, ArrayLike, Bool, Float, Int

Scalar: TypeAlias = Float[Array, ""]
Vector: TypeAlias = Float[Array, " _entries"]
Matrix: TypeAlias = Float[Array, "_rows _columns"]

Flag: TypeAlias = Bool[Array, ""]
Mask: TypeAlias = Bool[Array, " _entries"]
Count: TypeAlias = Int[Array, ""]
StatusCode: TypeAlias = Int[Array, ""]  # The value of a `Status`.

# What users may pass where an array is meant: a number, an array, or nested lists of them.
Numbers: TypeAlias = ArrayLike | Sequence["Numbers"]
