"""Types for the traced scalars that steer a solve, and ways to make decisions with them.

Under `jit`, a status or a counter is a tracer, so Python's `in`, `elif` and list indexing cannot be
used on it. The three functions here do the same jobs with array operations. They let a rule of the
solver be written as a table that can be read from top to bottom.
"""

from collections.abc import Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, Int

T = TypeVar("T")

Flag = Bool[Array, ""]
Code = Int[Array, ""]  # A member of an enumeration.
Count = Int[Array, ""]
Scalar = Float[Array, ""]

# A flag that may already be known while tracing, in which case XLA drops what depends on it.
AnyFlag = Flag | np.bool_ | bool


def is_among(code: Code, *members: int) -> Flag:
    """Whether a code equals any of these members of its enumeration."""
    matches = code == int(members[0])
    for member in members[1:]:
        matches |= code == int(member)
    return matches


def first_that_applies(cases: Sequence[tuple[AnyFlag, int]], *, otherwise: Code | int) -> Code:
    """The code of the first case whose condition holds, as a chain of `elif` would give it."""
    code = jnp.asarray(otherwise, jnp.int32)
    for condition, value in reversed(cases):
        code = jnp.where(condition, np.int32(value), code)
    return code


def table_row(table: Sequence[T], index: Count, dtype: DTypeLike) -> T:
    """The row of a table at a traced index, or its last row if the index lies beyond it.

    The rows are records of Python flags and numbers, and the result is such a record of traced
    scalars. The numbers come back in this `dtype`.
    """
    index = jnp.minimum(index, len(table) - 1)

    def select_from(*column: bool | float) -> Array:
        values = np.array(column, bool if isinstance(column[0], bool) else dtype)
        return jax.lax.select_n(index, *values)

    return jax.tree.map(select_from, *table)
