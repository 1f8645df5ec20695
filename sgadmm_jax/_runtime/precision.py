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
        least_magnitude: A decision that is smaller than this is held to `tol` times this.
        ray_resolution: However large the decisions, a force along a ray is noticed if it would
            move them
            this far against their curvature.
        least_probability: The least probability that a branch of a tree is taken to have. Its
            costs then
            move its parent by so little that they may be a million times larger, unnoticed. They
            are also far weaker than the proximal terms, or they would stir a parent that is flat.
        refinements: Of a derivative. With repeated constraints, one may gain under a digit.
    """

    tol: float
    headroom: float
    sharpness: float
    floor: float
    least_magnitude: float
    ray_resolution: float
    least_probability: float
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
                least_magnitude=1e-6,
                ray_resolution=1e-6,
                least_probability=1e-23,
                refinements=4,
                eps=eps,
            )
        return cls(
            tol=1e-5,
            headroom=1.0,
            sharpness=0.05,
            floor=0.1,
            least_magnitude=1e-6,
            ray_resolution=0.03,
            least_probability=1e-10,
            refinements=8,
            eps=eps,
        )

    def error_divisor(self, terms: Array) -> Array:
        """What an error is divided by: small terms, one for moderate ones, a part of large ones."""
        return jnp.minimum(terms, jnp.maximum(1, self.headroom * terms))
