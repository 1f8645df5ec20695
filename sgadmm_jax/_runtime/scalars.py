"""Names for the traced scalars that steer a solve, and tables that are indexed by one."""

from collections.abc import Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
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
    found = code == int(members[0])
    for member in members[1:]:
        found |= code == int(member)
    return found


def first_that_applies(cases: Sequence[tuple[AnyFlag, int]], *, otherwise: Any) -> Code:
    """The code of the first case whose condition holds, as a chain of `elif` would give it."""
    code = jnp.asarray(otherwise, jnp.int32)
    for condition, value in reversed(cases):
        code = jnp.where(condition, np.int32(value), code)
    return code


def table_row(table: Sequence[T], index: Count, dtype: Any) -> T:
    """The row of a table at a traced index, or its last row if the index lies beyond it.

    The rows are records of Python flags and numbers. The numbers come back in this `dtype`.
    """
    index = jnp.minimum(index, len(table) - 1)

    def entry(*column: Any) -> Array:
        values = np.array(column, bool if isinstance(column[0], bool) else dtype)
        return jax.lax.select_n(index, *values)

    return jax.tree.map(entry, *table)
