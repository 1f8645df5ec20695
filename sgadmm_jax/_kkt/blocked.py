"""What all KKT matrices with many blocks alike have in common: their vectors.

A flat vector has x, then each block's y, and then each block's rows, both in tiles.
"""

import abc
import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._runtime.reductions import maxima_and_sums
from .system import System, Vector, reduce_by_player
from .tiles import ByStage, Tiles, along_axis, stored


class Blocked(System):
    """See `System`. x's equations add the blocks' terms with the weights in `tiles`.

    Attributes:
        scaling: The scales of the columns and the rows. They are applied to vectors, so
            that a matrix which all blocks share stays one.
    """

    tiles: Tiles
    player_of_variable: np.ndarray
    y_has_upper_bounds: bool
    scaling: tuple[Array, Array] | None

    @property
    @abc.abstractmethod
    def sizes(self) -> tuple[int, int, int]:
        """Those of x, and of a block's y and rows."""

    @abc.abstractmethod
    def _moved(self, step: ByStage[Array]) -> list[Array]:
        """`along`, unscaled and in parts."""

    @abc.abstractmethod
    def _push(self, multipliers: Float[Array, "T m c"]) -> ByStage[Array]:
        """Likewise `force`."""

    @property
    def num_variables(self) -> int:  # type: ignore[override]
        return self.sizes[0] + self.sizes[1] * self.tiles.weight.size

    @property
    def num_upper_bounded(self) -> int:  # type: ignore[override]
        return self.num_variables if self.y_has_upper_bounds else self.sizes[0]

    @property
    def axes(self) -> tuple[str, ...]:  # type: ignore[override]
        return self.tiles.axes

    def split(self, flat: Array) -> list[Array]:
        """x, y and the rows."""
        return self.tiles.split(flat, self.sizes)

    def split_one_block(self, pooled: Array) -> list[Array]:
        return [a[None, :, None] for a in jnp.split(pooled, np.cumsum(self.sizes[:2]))]

    def _join(self, parts: Any) -> Array:
        return self.tiles.join(*parts, hot=self.scaling is not None)

    def _scale(self, side: int, parts: Any, first: int = 0, power: int = 1) -> list[Array]:
        """Some of x, y and the rows, times a power of the columns' units or the rows'."""
        if self.scaling is None:
            return list(parts)
        units = self.split(self.scaling[side])[first:]
        return [a * unit**power for a, unit in zip(parts, units, strict=False)]

    def times_variables(self, step: Float[Array, " N"]) -> Vector:
        own = ByStage(*self._scale(0, self.tiles.split(step, self.sizes[:2])))
        return self._join(self._scale(1, self._moved(own), power=-1))

    def times_multipliers(self, multipliers: Float[Array, " M"]) -> Float[Array, " N"]:
        (own,) = self._scale(0, self.tiles.split(multipliers, (0, self.sizes[2]))[1:], 2)
        return self._join(self._scale(1, self._push(own), power=-1))

    def scaled(self, columns: Array, rows: Array) -> Self:
        return dataclasses.replace(self, scaling=(columns, rows))  # type: ignore[type-var]

    def by_player(self, reduce: Callable[..., Array], arrays: Sequence[Array]) -> list[Array]:
        owners = np.split(self.player_of_variable, self.sizes[:1])

        def reduced_in_blocks(values: Array) -> Array:
            stages = zip(self.tiles.split(values, self.sizes[:2]), owners, strict=True)
            return self._join(reduce_by_player(reduce, part, owner, 1) for part, owner in stages)

        return [reduced_in_blocks(values) for values in arrays]

    def inherited(self, energy: Float[Array, " N"]) -> Float[Array, " N"]:
        """Every block takes the largest energy in x."""
        x, y = self.tiles.split(energy, self.sizes[:2])
        return self._join((jnp.zeros_like(x), jnp.full_like(y, x.max(initial=0))))

    def block_mean(self, values: Vector) -> Array:
        x, *others = self.split(values)
        return jnp.concatenate([x, *map(self.tiles.weighted_sum, others)], 1)[0, :, 0]

    def step_fractions(self, falls: Vector, order: Any) -> Vector:
        x, y, rows = self.split(falls)
        first = maxima_and_sums([x], least=1)[0]
        own = jnp.maximum(*(along_axis(a, 1, largest=True)[:, None] for a in (y, rows)))
        own = stored(jnp.maximum(own, first))
        worst = self.tiles.largest(own)
        mean = self.tiles.weighted_sum(jnp.exp(order * jnp.log(own / worst)))[
            0, 0, 0
        ]  # `**` is slow.
        shared = worst * mean ** (1 / order)
        shared = jnp.minimum(jnp.maximum(shared, first), worst)
        each = stored(1 / jnp.maximum(own, shared))
        return self._join(
            jnp.broadcast_to(a, b.shape) for a, b in ((1 / shared, x), (each, y), (each, rows))
        )

    def weighted_sum(self, values: Vector) -> Float[Array, ""]:
        return self.block_mean(values).sum()

    def broadcast(self, pooled: Array) -> Vector:
        return self.tiles.join(*self.split_one_block(pooled))
