"""The solver's constants that differ between float32 and float64.

Most of them belong to the stopping test, in `_newton.stopping` and `_newton.terms`. That test
divides each KKT equation's error by the size of its *terms*: the sum of the absolute values of
all that is added up in the equation. Among the terms is |K| |x|, where K is the Jacobian, since
rounding x alone moves the equation by eps times that.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array

_LARGEST_DOUBLE_EPS = 1e-10  # It lies between the eps of float64 and that of float32.


class Precision(NamedTuple):
    """How much accuracy the solver may ask of a floating-point type.

    Attributes:
        tol: The default tolerance.
        headroom: The strictest that an equation is held, as a multiple of `tol` times its terms.
            Float64 has digits to spare, so there it is below one. See `error_divisor`.
        sharpness: The loop goes on, while it gains, until the test would pass with only this
            fraction of the terms |K| |x|. In float32, `tol` times x is a hundred roundings of x,
            and far from the origin those matter.
        floor: What stands in for terms that are missing. A variable whose cost is flat is given
            this fraction of its neighbours' terms. A constraint that no decision moves is given
            terms of this size.
        least_magnitude: It is added to |x| in the terms. So a decision that is smaller than this
            is held to `tol` times this, and not to `tol` times itself.
        ray_resolution: However large the decisions are, an error of stationarity along a ray is
            noticed if it would move them this far against their curvature. See `_newton.rays`.
        least_probability: The least probability that a branch of a tree is taken to have. The
            branch's costs then move its parent by so little that they may be a million times larger
            and still go unnoticed. They are also far weaker than the proximal terms. Otherwise they
            would move a parent whose own cost is flat.
        num_refinements: The steps of iterative refinement in the linear solve of a derivative. With
            repeated constraints, a step may gain less than one digit.
        eps: The distance from one to the next larger number of the type.
    """

    tol: float
    headroom: float
    sharpness: float
    floor: float
    least_magnitude: float
    ray_resolution: float
    least_probability: float
    num_refinements: int
    eps: float

    @classmethod
    def of(cls, dtype: DTypeLike) -> "Precision":
        """The constants for float64, or those for float32 if the type is any less exact."""
        eps = float(jnp.finfo(dtype).eps)
        if eps < _LARGEST_DOUBLE_EPS:
            return cls(
                tol=1e-8,
                headroom=1e-3,
                sharpness=1.0,
                floor=1e-3,
                least_magnitude=1e-6,
                ray_resolution=1e-6,
                least_probability=1e-23,
                num_refinements=4,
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
            num_refinements=8,
            eps=eps,
        )

    def error_divisor(self, terms: Array) -> Array:
        """What the error of an equation with terms of size t is divided by, before it meets `tol`.

        It is min(t, max(1, headroom * t)). In float32 that is just t. In float64 it is:

            t          for t < 1, so the error is relative
            1          for 1 <= t <= 1000, so the error is absolute
            t / 1000   for t > 1000, since large terms are rounded too coarsely for that
        """
        return jnp.minimum(terms, jnp.maximum(1, self.headroom * terms))
