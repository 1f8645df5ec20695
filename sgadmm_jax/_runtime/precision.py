"""What rounding allows."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array


class Precision(NamedTuple):
    """What a floating-point type can deliver.

    Attributes:
        tol: The default tolerance.
        headroom: How much stricter than `tol`, relative to its terms, an equation may be held.
        floor: The part of its unit that an equation is measured by when its terms vanish.
        noticed: The part of its first unit that an error must stay below, however its terms grow.
    """

    tol: float
    headroom: float
    floor: float
    noticed: float
    eps: float

    @classmethod
    def of(cls, dtype: Any) -> "Precision":
        eps = float(jnp.finfo(dtype).eps)
        return cls(1e-8, 1e-3, 1e-3, 1e-6, eps) if eps < 1e-10 else cls(1e-5, 1.0, 0.1, 0.03, eps)

    def scale(self, terms: Array) -> Array:
        """What an error is divided by: small terms, one for moderate ones, a part of large ones."""
        return jnp.minimum(terms, jnp.maximum(1, self.headroom * terms))
