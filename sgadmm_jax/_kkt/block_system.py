"""What the back ends with many blocks have in common: the layout and the scaling of their vectors.

`Arrow`, `Tree` and `Sparse` derive from `BlockSystem`. In each, there are n shared variables x, and
every block has k variables y and m constraints. A flat vector consists of three *pieces*:

    x, of shape "1 n 1"      all blocks' y, "T k c"      all blocks' multipliers, "T m c"

The blocks lie in T tiles of c blocks each (see `tiles`). A vector of equations has the same layout,
with constraints in place of multipliers. The equations of x add up the terms of all blocks, each
with that block's weight. The equations of a block itself are not weighted.

A scaled matrix is R^-1 K C, where the diagonal matrices C and R hold the scales of the unknowns and
of the equations. It is never formed. The scales are applied to the vectors instead, so that a
matrix which all blocks share is still stored only once.
"""

import abc
import dataclasses
from collections.abc import Iterable, Sequence
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._runtime.reductions import maxima_and_sums
from .._runtime.scalars import Scalar
from .system import PerConstraint, PerVariable, Reduction, System, Vector, reduce_by_player
from .tiles import ByStage, Tiles, materialise, max_along


class Scales(NamedTuple):
    """The diagonals that turn K into the scaled matrix R^-1 K C.

    Attributes:
        unknowns: C, which multiplies the columns.
        equations: R, which divides the rows.
    """

    unknowns: Vector
    equations: Vector


class BlockSystem(System):
    """A KKT matrix with many blocks of one shape. A subclass is a dataclass with these fields.

    Attributes:
        tiles: The layout of the blocks, and their weights.
        player_of_variable: The player of each entry of x, and then of each entry of a block's y.
        y_has_upper_bounds: Whether any entry of y can have an upper bound.
        scales: The scales that `scaled` was given, or `None` for the unscaled matrix.
    """

    tiles: Tiles
    player_of_variable: np.ndarray
    y_has_upper_bounds: bool
    scales: Scales | None

    @property
    @abc.abstractmethod
    def sizes(self) -> tuple[int, int, int]:
        """n, k and m: the size of x, and the numbers of a block's variables and constraints."""

    @abc.abstractmethod
    def _variable_terms(self, step: ByStage[Array]) -> list[Array]:
        """The three pieces of `times_variables` for the unscaled matrix: H step, and -J step."""

    @abc.abstractmethod
    def _multiplier_term(self, multipliers: Float[Array, "T m c"]) -> ByStage[Array]:
        """The two pieces of `times_multipliers` for the unscaled matrix: B' multipliers."""

    @property
    def num_variables(self) -> int:
        n, k, _ = self.sizes
        return n + k * self.tiles.weight.size

    @property
    def num_upper_bounded(self) -> int:
        return self.num_variables if self.y_has_upper_bounds else self.sizes[0]

    @property
    def axes(self) -> tuple[str, ...]:
        return self.tiles.axes

    # From flat vectors to pieces, and back.

    def split(self, flat: Vector) -> list[Array]:
        """The three pieces of a flat vector: x, y and the multipliers."""
        return self.tiles.split(flat, self.sizes)

    def split_one_block(self, one_block: Float[Array, " n+k+m"]) -> list[Float[Array, "1 d 1"]]:
        """The three pieces of a vector that has a single block, shaped to broadcast over tiles."""
        pieces = jnp.split(one_block, np.cumsum(self.sizes[:2]))
        return [piece[None, :, None] for piece in pieces]

    def _split_variables(self, flat: PerVariable) -> ByStage[Array]:
        x, y = self.tiles.split(flat, self.sizes[:2])
        return ByStage(x=x, y=y)

    def _join(self, pieces: Iterable[Array]) -> Array:
        """The flat vector of these pieces. A scaled matrix is one that Newton's steps work with."""
        return self.tiles.join(*pieces, is_hot=self.scales is not None)

    # Between the scaled vectors of the caller, and the unscaled ones of the stored matrix.

    def scaled(self, unknown_scales: Vector, equation_scales: Vector) -> Self:
        scales = Scales(unknowns=unknown_scales, equations=equation_scales)
        return dataclasses.replace(self, scales=scales)  # type: ignore[type-var]

    def _rescale_unknowns(self, pieces: Sequence[Array], *, power: int) -> list[Array]:
        """C^power times the leading pieces of a vector. A power of 1 unscales, and -1 scales."""
        if self.scales is None:
            return list(pieces)
        return _times_power(pieces, self.split(self.scales.unknowns), power)

    def _rescale_equations(self, pieces: Sequence[Array], *, power: int) -> list[Array]:
        """R^power times the leading pieces of a vector. A power of 1 unscales, and -1 scales."""
        if self.scales is None:
            return list(pieces)
        return _times_power(pieces, self.split(self.scales.equations), power)

    def times_variables(self, step: PerVariable) -> Vector:
        x, y = self._rescale_unknowns(self._split_variables(step), power=1)
        terms = self._variable_terms(ByStage(x=x, y=y))
        return self._join(self._rescale_equations(terms, power=-1))

    def times_multipliers(self, multipliers: PerConstraint) -> PerVariable:
        _, in_tiles = self.tiles.split(multipliers, (0, self.sizes[2]))
        if self.scales is not None:
            _, _, dual_scales = self.split(self.scales.unknowns)
            (in_tiles,) = _times_power([in_tiles], [dual_scales], 1)
        return self._join(self._rescale_equations(self._multiplier_term(in_tiles), power=-1))

    # Operations across the blocks.

    def by_player(self, reduce: Reduction, arrays: Sequence[PerVariable]) -> list[PerVariable]:
        """Reduce over each player's variables. Here x counts as a block of its own."""
        x_players, y_players = np.split(self.player_of_variable, self.sizes[:1])

        def reduce_one(values: PerVariable) -> PerVariable:
            x, y = self._split_variables(values)
            reduced_x = reduce_by_player(reduce, x, x_players, axis=1)
            reduced_y = reduce_by_player(reduce, y, y_players, axis=1)
            return self._join([reduced_x, reduced_y])

        return [reduce_one(values) for values in arrays]

    def block_mean(self, values: Vector) -> Float[Array, " n+k+m"]:
        x, y, multipliers = self.split(values)
        means = [x, self.tiles.weighted_sum(y), self.tiles.weighted_sum(multipliers)]
        return jnp.concatenate(means, 1)[0, :, 0]

    def broadcast(self, one_block: Float[Array, " n+k+m"]) -> Vector:
        return self.tiles.join(*self.split_one_block(one_block))

    def weighted_sum(self, values: Vector) -> Scalar:
        return self.block_mean(values).sum()

    def inherited_cost_scales(self, cost_scales: PerVariable) -> PerVariable:
        """Every block inherits the largest of the cost scales in x, and x inherits none."""
        x, y = self._split_variables(cost_scales)
        return self._join([jnp.zeros_like(x), jnp.full_like(y, x.max(initial=0))])

    def step_lengths(self, inverse_lengths: Vector, order: Scalar) -> Vector:
        """One step length for x, and one for each block, which is never longer than that of x.

        Let r_x be the largest inverse length in x, and at least one. Let r_j be the largest in
        block j, and at least r_x. With the blocks' weights w_j and the `order` p, x takes 1 / r for

            r = (sum_j w_j r_j^p)^(1/p),    kept between r_x and the largest r_j.

        Block j takes 1 / max(r, r_j). So a block that must take a very short step does not stop all
        the others. As p grows, r tends to the largest r_j, and all take the same step.
        """
        in_x, in_y, in_multipliers = self.split(inverse_lengths)
        for_x = maxima_and_sums([in_x], least=1)[0]
        for_blocks = jnp.maximum(max_along(in_y, 1)[:, None], max_along(in_multipliers, 1)[:, None])
        for_blocks = materialise(jnp.maximum(for_blocks, for_x))

        largest = self.tiles.largest(for_blocks)
        powers = jnp.exp(order * jnp.log(for_blocks / largest))  # `**` is slow.
        power_mean = largest * self.tiles.weighted_sum(powers)[0, 0, 0] ** (1 / order)
        shared = jnp.minimum(jnp.maximum(power_mean, for_x), largest)

        block_lengths = materialise(1 / jnp.maximum(for_blocks, shared))
        lengths = [
            jnp.broadcast_to(1 / shared, in_x.shape),
            jnp.broadcast_to(block_lengths, in_y.shape),
            jnp.broadcast_to(block_lengths, in_multipliers.shape),
        ]
        return self._join(lengths)


def _times_power(pieces: Sequence[Array], scales: Sequence[Array], power: int) -> list[Array]:
    """Each piece times a power of its scales. Scales beyond the last piece are ignored."""
    return [piece * scale**power for piece, scale in zip(pieces, scales, strict=False)]
