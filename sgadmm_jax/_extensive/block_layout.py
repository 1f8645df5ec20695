"""What stays fixed in a solve of a game with two stages, beside its functions."""

import copy
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._kkt.parts import IndexGroups, Parts
from .._kkt.tiles import ByStage, Tiles, map_stages, tile_shape, to_tiles
from .._problem.scenarios import LEAST_PROBABILITY
from .._reformulate.lifted import TwoStageProblem
from .._reformulate.stages import stage_indices
from .colours import colours_of
from .terms import parts_of

_UNLIKELY = 1e-3  # A node's least weight in sums and means, as a part of an even one.
_SMALL = 2**16  # Entries of all scenarios' matrices. With fewer, their zeros are not worth finding.


class Variables(NamedTuple):
    """Those of one stage."""

    lower: Float[Array, "1 d 1"]
    upper: Float[Array, "1 d 1"]
    slope: Bool[np.ndarray, "1 d 1"]


class BlockLayout:
    """A multiplier here is that of the whole game over its scenario's `share`.

    Attributes:
        cost: The weight of each scenario's costs, likewise.
        real: The scenarios that are no padding.
        worth: The share, for padding too.
        tiles: Their weight is the share. On a tree it is only for means, and the share is one.
        written: The rows that the user wrote.
        hinge: The slopes that say whether a scenario is in a player's tail.
        is_weight: Among x and one scenario's y, the variables of the player that lifting added.
        is_nested_risk: Likewise the thresholds and the weights of the risks on a tree.
        parts: Where a scenario's matrices are zero, or `None` if its variables are all slopes in
            boxes, which never meet.
        elimination_order: The entries of x, in the order in which they become pivots.
    """

    def __init__(self, problem: TwoStageProblem) -> None:
        model, scenarios, lifted = problem.model, problem.scenarios, problem.lifted
        roles, self.places = lifted.roles, stage_indices(problem)
        self.count = problem.num_scenarios
        self.links, entries = problem.links, problem.num_variables * problem.outputs_per_scenario
        if problem.pattern is not None:
            entries = colours_of(problem.pattern).products * problem.outputs_per_scenario
        shape = (
            tile_shape(scenarios.padded_count, entries)
            if self.links is None
            else (1, scenarios.padded_count)
        )
        self.real, self.worth, self.cost, weight = _weights(problem, shape)
        self.share = jnp.where(self.real, self.worth, 0)
        self.tiles = Tiles(self.share if weight is None else weight, problem.axes)
        self.written = np.arange(problem.num_constraints) < lifted.base.outputs.size
        self.is_equality = model.is_equality[None, :, None]
        self.hinge = roles.is_tail_weight[roles.is_recourse][None, :, None]
        self.player = model.player_of_variable[np.concatenate(self.places)]
        self.is_slope, self.owner = (
            roles.is_subgradient[np.concatenate(self.places)],
            model.owner_of_constraint,
        )
        is_added = ~roles.is_original[np.concatenate(self.places)]
        self.is_weight = is_added & (self.player == len(lifted.is_risk_averse))
        self.is_nested_risk = is_added & ~self.is_slope & (self.links is not None)
        self.kinked_rows = bool(lifted.constraint_subgradients)
        self.sizes = (*map(len, self.places), problem.num_constraints)

        def variables(own: np.ndarray) -> Variables:
            lower, upper = (jnp.asarray(a)[own][None, :, None] for a in (model.lower, model.upper))
            return Variables(lower, upper, roles.is_subgradient[own][None, :, None])

        self.variables: ByStage[Variables] = map_stages(variables, self.places)
        self.reacts = bool((roles.is_recourse & roles.is_original).any())
        meet = lifted.balls[:, roles.is_recourse[roles.is_subgradient]].any()
        self.parts: Parts | None = None
        linked = (
            self.reacts or meet or any(slope.varies for slope in lifted.constraint_subgradients)
        )
        if linked and problem.pattern is None:
            small = (
                shape[0] * shape[1] * problem.num_variables**2 < _SMALL or self.links is not None
            )
            self.parts = Parts.whole(*self.sizes[1:]) if small else parts_of(problem)

        # The subgradients at kinks act as multipliers, and like those are eliminated first. There
        # is no pivoting, so a decision with little curvature would otherwise be a tiny pivot.
        is_subgradient = roles.is_subgradient & ~roles.is_tail_weight
        first_stage = IndexGroups.whole(self.sizes[0])
        self.elimination_order = first_stage.starting_with(is_subgradient[self.places.x])
        if self.parts is not None:
            ordered = self.parts.variables.starting_with(is_subgradient[self.places.y])
            self.parts = self.parts._replace(variables=ordered)

    def with_even_weights(self, wanted: Bool[Array, ""]) -> "BlockLayout":
        """If `wanted`, an arena in which all scenarios count alike, whatever their probabilities.

        Whether a game is feasible does not depend on those, so restoration leaves them out.
        """
        even, weight = copy.copy(self), self.tiles.weight
        blocks = self.real.astype(weight.dtype)
        if self.links is not None:
            even.links = self.links.with_even_weights(wanted)
            blocks /= self.links.devices_per_block[None, None]
        even.tiles = Tiles(jnp.where(wanted, blocks / self.count, weight), self.tiles.axes)
        return even

    def faces(self, rows: np.ndarray, variables: np.ndarray, joint: Any) -> Any:
        """Whether these rows' multipliers act on these pooled variables, or `None` if all do."""
        owner, slope = self.owner[rows], self.is_slope[variables]
        found = (owner < 0) | (owner == self.player[variables])
        if self.kinked_rows:  # A row moves with its slopes, but has no say in them.
            found &= ~(self.written[rows] & slope)
        return None if found.all() else found | (joint & ~slope)

    def for_variables(self, pooled: np.ndarray) -> Array:
        """A flat vector over all variables, from its entries for x and for one scenario's y."""
        return self.tiles.join(*(a[None, :, None] for a in np.split(pooled, self.sizes[:1])))

    def split(self, flat: Array) -> list[Array]:
        """x, y and the rows."""
        return self.tiles.split(flat, self.sizes)

    def above(self, x: Float[Array, "1 n 1"], y: Array) -> Float[Array, "1 n c"] | None:
        """Each scenario's x, if they differ."""
        return (
            None if self.links is None else self.links.parent_decisions(x[0, :, 0], y[0].T).T[None]
        )

    def equations(self, in_x: Array, in_y: Array, *rows: Array) -> Array:
        """As a flat vector, from each scenario's terms in the equations of its x and its y."""
        if self.links is None:
            return self.tiles.join(self.tiles.weighted_sum(in_x), in_y, *rows)
        in_y += self.links.sum_from_children(in_x[0].T, self.sizes[1]).T[None]
        return self.tiles.join(jnp.zeros_like(in_x[:, :, :1]), in_y, *rows)


def _weights(
    problem: TwoStageProblem, shape: tuple[int, int]
) -> tuple[Array, Array, Array, Array | None]:
    """The real scenarios, their worth, the weight of their costs, and on a tree that for means."""
    scenarios, ones = problem.scenarios, jnp.ones((shape[0], 1, shape[1]), problem.dtype)
    if problem.links is not None:
        real = problem.links.table.is_real
        weight = jax.lax.stop_gradient(scenarios.weights) + real * _UNLIKELY / problem.num_scenarios
        return real[None, None], ones, ones, weight[None, None]
    real = jnp.arange(ones.size, dtype=jnp.int32).reshape(ones.shape) < scenarios.padded_count
    if problem.axes:
        real &= to_tiles(scenarios.is_real[:, None], shape)
    if problem.weights is None:
        return real, ones / problem.num_scenarios, ones, None
    chance = to_tiles(scenarios.weights[:, None] + LEAST_PROBABILITY / problem.num_scenarios, shape)
    # An unlikely scenario may still hold x back, so its barrier has an even weight.
    worth = jax.lax.stop_gradient(jnp.maximum(chance, 1 / problem.num_scenarios))
    return real, worth, chance / worth, None
