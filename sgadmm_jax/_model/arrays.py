"""Types and a helper for arrays that may be either NumPy's or JAX's.

This package leaves a user's NumPy arrays in NumPy for as long as it can. Their values can then be
checked even while JAX is tracing, and working on them compiles nothing.
"""

from collections.abc import Sequence
from typing import Any, TypeAlias

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

AnyArray: TypeAlias = np.ndarray | Array

# Data as a user brings it: an array, a list, a frame, a dataset, or any pytree of those.
UserData: TypeAlias = Any


def concatenate(arrays: Sequence[AnyArray]) -> AnyArray:
    """Join arrays along their first axis. The result is NumPy's if all of them are."""
    if all(isinstance(array, np.ndarray) for array in arrays):
        return np.concatenate(arrays)
    return jnp.concatenate(arrays)
