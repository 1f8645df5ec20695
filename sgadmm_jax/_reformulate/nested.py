"""The lifted game of one node of a scenario tree, with nested CVaR.

`nodes` makes a block of this game for every node. Kinks are lifted as in `lifted_functions`: their
subgradients become variables of one *added player*. This module gives that player the risk too.

A player with `CVaR(alpha, w)` values a node at its cost f, plus the risk of its children's values:

    V = f + (1 - w) E[V of a child] + w CVaR_alpha[V of a child].

CVaR_alpha is the largest mean that can be had by choosing the fraction alpha of the children's
probability. That is a linear programme, so the player's problem is a saddle point. Each node gets
three variables for it. A prime marks the parent's variable, which is the node's first stage.

    q    the node's *weight*: the factor by which risk multiplies the probability of reaching it
    u    the part of the parent's weight q' with which the node lies in the tail
    t    the *threshold* of the node's children, which is the multiplier of E[u] = alpha q' there

The risk-averse player chooses t with its decisions, to minimise the expected sum over the nodes of

    q f + w t' (q' - u / alpha).

The added player chooses q and u to maximise the same sum, subject to

    0 <= u <= q',      q = (1 - w) q' + w u / alpha.

The multiplier of that equality is the node's value V. The root has no siblings to be compared with,
so there w counts as zero, t' is zero, and q = q' = 1.

**Layout.** Each of the user's players has the pair (its decisions, (t', t) or None). The added
player has (q', q, u, the subgradients), in which each of the first three has an entry for every
risk-averse player. The functions are in the same order as in `lifted_functions`.
"""

import enum
import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from .._problem.layout import Layout
from .._problem.structure import EQUALITY_PART, Structure
from .._runtime.scalars import Flag, Scalar
from .._tracing.traced import ArraySpec
from .lifted_functions import AddedDefaults, LiftedFunctions, LiftedNumbers, Risks, Roles


class _Kind(enum.IntEnum):
    """What a variable of a node's game is."""

    ORIGINAL = enum.auto()  # A decision of the user's, at the parent or at the node.
    PARENT_THRESHOLD = enum.auto()  # t'
    THRESHOLD = enum.auto()  # t
    PARENT_WEIGHT = enum.auto()  # q'
    WEIGHT = enum.auto()  # q
    WEIGHT_IN_TAIL = enum.auto()  # u
    SUBGRADIENT = enum.auto()


class _Default(NamedTuple):
    """The bounds and the start of all variables of one kind."""

    lower: float
    upper: float
    start: float


# The bounds of t' and q' apply only above the root. Any other node reads them from its parent.
_DEFAULTS = {
    _Kind.PARENT_THRESHOLD: _Default(lower=0, upper=0, start=0),
    _Kind.THRESHOLD: _Default(lower=-np.inf, upper=np.inf, start=0),
    _Kind.PARENT_WEIGHT: _Default(lower=1, upper=1, start=1),
    _Kind.WEIGHT: _Default(lower=0, upper=np.inf, start=1),
    _Kind.WEIGHT_IN_TAIL: _Default(lower=0, upper=np.inf, start=0.5),
}


class _Node(NamedTuple):
    """The arguments of a node's functions, taken apart. r counts the risk-averse players.

    Attributes:
        decisions: The decisions in the form that `LiftedFunctions` reads, which has no q', q or u.
        theta: The node's data.
        is_root: Whether the node is the root.
        parent_weight: q'.
        weight: q.
        weight_in_tail: u.
    """

    decisions: PyTree
    theta: PyTree
    is_root: Flag
    parent_weight: Float[Array, " r"]
    weight: Float[Array, " r"]
    weight_in_tail: Float[Array, " r"]


class NodeFunctions(LiftedFunctions):
    """The lifted functions of one node. Their scenario is the pair (its data, whether it is root).

    The base class deals only with the kinks, so its `is_risk_averse` is false for every player.
    """

    first_stage_varies = True

    def __init__(self, base: Structure, has_cvar: tuple[bool, ...]) -> None:
        self._averse_players: list[int] = np.flatnonzero(has_cvar).tolist()
        super().__init__(base, is_risk_averse=(False,) * len(has_cvar))

    def _has_cvar(self, player: int) -> bool:
        return player in self._averse_players

    def _build_structure(self) -> Structure:
        """The user's structure, with the thresholds and the added player put into it."""
        if not self._averse_players:
            return super()._build_structure()
        base, players, num_averse = self.base, self._num_players, len(self._averse_players)
        scalar = ArraySpec(shape=(), dtype=None)
        per_averse = ArraySpec(shape=(num_averse,), dtype=None)
        subgradients = ArraySpec(shape=(self.num_subgradients,), dtype=None)
        balls = ArraySpec(shape=(self.num_balls,), dtype=None)

        decisions: list[PyTree] = [
            (decision, (scalar, scalar) if self._has_cvar(player) else None)
            for player, decision in enumerate(base.decisions.specs)
        ]
        decisions.append((per_averse, per_averse, per_averse, subgradients))
        constraints = Layout.of((*base.constraint_layout.specs, (balls, per_averse, per_averse)))
        is_equality = constraints.part_of_entry == EQUALITY_PART
        is_equality[-num_averse:] = True  # The equations for q come last.
        return Structure(
            functions=self,
            decisions=Layout.of(tuple(decisions)),
            constraint_layout=constraints,
            names=(*base.names[:players], "a risk", *base.names[players:], "a risk"),
            has_two_stages=False,  # Its pairs are not the stages. `roles` tells those apart.
            equality_flags=tuple(is_equality),
        )

    # The variables.

    @functools.cached_property
    def _kinds(self) -> Int[np.ndarray, " n"]:
        """The `_Kind` of each variable."""
        kinds = []
        for player, size in enumerate(self.base.decisions.part_sizes):
            kinds += [_Kind.ORIGINAL] * size
            if self._has_cvar(player):
                kinds += [_Kind.PARENT_THRESHOLD, _Kind.THRESHOLD]
        for kind in (_Kind.PARENT_WEIGHT, _Kind.WEIGHT, _Kind.WEIGHT_IN_TAIL):
            kinds += [kind] * len(self._averse_players)
        kinds += [_Kind.SUBGRADIENT] * self.num_subgradients
        return np.array(kinds, int)

    @functools.cached_property
    def roles(self) -> Roles:
        """The first stage is what the node reads of its parent, and the second is all the rest."""
        is_original = self._kinds == _Kind.ORIGINAL
        is_subgradient = self._kinds == _Kind.SUBGRADIENT
        is_recourse = ~np.isin(self._kinds, [_Kind.PARENT_THRESHOLD, _Kind.PARENT_WEIGHT])
        is_recourse[is_original] = self.base.is_recourse
        is_in_unit_interval = np.zeros_like(is_subgradient)
        is_in_unit_interval[is_subgradient] = ~self.balls.any(0)
        return Roles(
            is_recourse=is_recourse,
            is_original=is_original,
            is_subgradient=is_subgradient,
            is_tail_weight=np.zeros_like(is_subgradient),
            is_in_unit_interval=is_in_unit_interval,
        )

    def added_defaults(self) -> AddedDefaults:
        """The defaults of the subgradients, together with those of the risk's variables."""
        defaults = super().added_defaults()
        for kind, default in _DEFAULTS.items():
            indices = np.flatnonzero(self._kinds == kind.value)
            defaults.lower[indices] = default.lower
            defaults.upper[indices] = default.upper
            defaults.start[indices] = default.start
        return defaults

    @property
    def linked(self) -> tuple[int, ...]:
        """The entries of a node's second stage that are the first stage of its children."""
        kinds_in_y = self._kinds[self.roles.is_recourse]
        is_linked = np.isin(kinds_in_y, [_Kind.ORIGINAL, _Kind.THRESHOLD, _Kind.WEIGHT])
        return tuple(np.flatnonzero(is_linked).tolist())

    # The functions.

    def call(self, which: int, numbers: LiftedNumbers, *arguments: PyTree) -> PyTree:
        """Evaluate the lifted function at position `which`, on the decisions and one node."""
        decisions, (theta, is_root) = arguments
        if not self._averse_players:
            return super().call(which, numbers, decisions, theta)

        parent_weight, weight, weight_in_tail, subgradients = decisions[-1]
        node = _Node(
            decisions=(*decisions[:-1], subgradients),
            theta=theta,
            is_root=is_root,
            parent_weight=parent_weight,
            weight=weight,
            weight_in_tail=weight_in_tail,
        )
        if which < self._num_players:
            return self._cost(which, numbers, node)
        if which == self._num_players:
            return self._cost_of_added_player(numbers, node)
        if which <= len(self._kinks):  # The added player's cost has moved these up by one.
            return self._user_function(which - 1, numbers, node.decisions, theta)[0]
        return self._constraints_of_added_player(numbers, node)

    def _cost(self, player: int, numbers: LiftedNumbers, node: _Node) -> Scalar:
        """q f + w t' (q' - u / alpha) for a risk-averse player, and the cost f for any other."""
        cost, _ = self._user_function(player, numbers, node.decisions, node.theta)
        _, risks = numbers
        # `TwoStageProblem.original_costs` takes the risks out of the numbers, to get the plain f.
        if risks[player] is None:
            return cost
        alpha, w = _cvar_at(node, risks, player)
        _, (parent_threshold, _) = node.decisions[player]
        entry = self._averse_players.index(player)
        tail_shortfall = node.parent_weight[entry] - node.weight_in_tail[entry] / alpha
        return node.weight[entry] * cost + w * parent_threshold * tail_shortfall

    def _cost_of_added_player(self, numbers: LiftedNumbers, node: _Node) -> Scalar:
        """Minus the payoff of the kinks, and minus the cost of every risk-averse player."""
        of_kinks: PyTree = 0
        if self.num_subgradients:
            of_kinks = -self._total_payoff(numbers, node.decisions, node.theta)
        return of_kinks - sum(self._cost(player, numbers, node) for player in self._averse_players)

    def _constraints_of_added_player(self, numbers: LiftedNumbers, node: _Node) -> PyTree:
        """The balls of the kinks, u - q' <= 0, and q - (1 - w) q' - w u / alpha = 0."""
        subgradients = node.decisions[-1]
        balls = self._ball_constraints(subgradients) if self.num_balls else subgradients[:0]
        _, risks = numbers
        cvars = [_cvar_at(node, risks, player) for player in self._averse_players]
        alpha = jnp.stack([tail for tail, _ in cvars])
        w = jnp.stack([weight for _, weight in cvars])
        tail_limit = node.weight_in_tail - node.parent_weight
        weight_error = node.weight - (1 - w) * node.parent_weight - w * node.weight_in_tail / alpha
        return balls, tail_limit, weight_error


def _cvar_at(node: _Node, risks: Risks, player: int) -> tuple[Scalar, Scalar]:
    """The alpha and the w of a risk-averse player at a node. At the root, w is zero."""
    risk = risks[player]
    assert risk is not None
    alpha, w = risk
    return alpha, jnp.where(node.is_root, 0, w)
