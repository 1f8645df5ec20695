"""What a subgame solver must provide: one step on a game whose functions are affine."""

import abc
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
from jaxtyping import Array, Bool, Float

from .system import Direction, NewtonSystem


class Point(NamedTuple):
    """An iterate in scaled units. Rows end with the lower, then the upper bounds.

    `auxiliary` belongs to the solver: slacks, or a smoothing parameter.
    """

    stationarity: Float[Array, " n"]
    rows: Float[Array, " r+2n"]
    multipliers: Float[Array, " r+2n"]
    auxiliary: Array


class Kinds(NamedTuple):
    """Which rows are inequalities and which equalities. The others are switched off."""

    inequality: Bool[Array, " r+2n"]
    equality: Bool[Array, " r+2n"]


class Step(NamedTuple):
    """A Newton direction, and the fraction of it to take."""

    direction: Direction
    auxiliary: Array
    length: Float[Array, ""]


Factorise = Callable[[Array, Array], NewtonSystem]


class SubgameSolver(eqx.Module):
    """One way to write complementarity as equations that Newton's method can solve."""

    @abc.abstractmethod
    def _init(
        self, rows: Array, multipliers: Array, kinds: Kinds, level: Float[Array, ""]
    ) -> tuple[Array, Array]:
        """Multipliers and auxiliary state, for a start about `level` from the solution."""

    @abc.abstractmethod
    def _step(self, point: Point, kinds: Kinds, factorise: Factorise) -> Step:
        """The next step. `factorise(loose, tight)` takes the coefficients of inequalities."""
