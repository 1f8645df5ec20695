"""What rounding allows."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array


class Precision(NamedTuple):
    """What a floating-point type can deliver.

    Attributes:
        tol: The default tolerance.
        headroom: How much stricter than `tol`, relative to its terms, an equation may be held.
        sharpness: The part of the terms |K| |x| that the loop aims to need, before it stops. In
            float32 `tol` times x is a hundred roundings, which matter far from the origin.
        floor: The part of its neighbours' terms that an equation is measured by if it has none.
        smallest: A decision that is smaller than this is held to `tol` times this.
        noticed: However large the decisions, a force along a ray is noticed if it would move them
            this far against their curvature.
        unlikeliest: The least probability that a branch of a tree is taken to have. Its costs then
            move its parent by so little that they may be a million times larger, unnoticed. They
            are also far weaker than the proximal terms, or they would stir a parent that is flat.
        refinements: Of a derivative. With repeated constraints, one may gain under a digit.
    """

    tol: float
    headroom: float
    sharpness: float
    floor: float
    smallest: float
    noticed: float
    unlikeliest: float
    refinements: int
    eps: float

    @classmethod
    def of(cls, dtype: Any) -> "Precision":
        eps = float(jnp.finfo(dtype).eps)
        if eps < 1e-10:
            return cls(
                tol=1e-8,
                headroom=1e-3,
                sharpness=1.0,
                floor=1e-3,
                smallest=1e-6,
                noticed=1e-6,
                unlikeliest=1e-23,
                refinements=4,
                eps=eps,
            )
        return cls(
            tol=1e-5,
            headroom=1.0,
            sharpness=0.05,
            floor=0.1,
            smallest=1e-6,
            noticed=0.03,
            unlikeliest=1e-10,
            refinements=8,
            eps=eps,
        )

    def scale(self, terms: Array) -> Array:
        """What an error is divided by: small terms, one for moderate ones, a part of large ones."""
        return jnp.minimum(terms, jnp.maximum(1, self.headroom * terms))
