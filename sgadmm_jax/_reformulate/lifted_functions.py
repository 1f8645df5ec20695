"""The costs and the constraints of the lifted game, in which kinks and CVaR have become variables.

Newton's method needs smooth functions. `lifted.lift` gives it those of this module, whose game has
the same equilibria as the user's. `sites` finds the kinks, and `subgradients` evaluates them.

**Kinks.** Each kink is the largest value of g . u, where the *gap* u is a function of the
decisions, and g ranges over an interval or a ball:

    max(a, b) = b + the largest g (a - b),   for 0 <= g <= 1
    |u|       = the largest g . u,           for |g| <= 1, if |u| is the norm of a vector

The best g is a subgradient of the kink. So every g becomes a variable of one more player, the
*added player*, who maximises the *payoff*: the sum of g . u over all kinks. The user's
functions keep their true values, but are differentiated with these g. An interval becomes a pair of
bounds, and a ball the constraint (|g|^2 - 1) / 2 <= 0 of the added player. A g whose gap
differs between scenarios belongs to the second stage.

**CVaR.** By Rockafellar and Uryasev's formula, a player with the cost f and `CVaR(alpha, w)`
chooses a *threshold* t as well as its decision, and minimises the mean over the scenarios of

    (1 - w) f + w (t + max(f - t, 0) / alpha).

That maximum is one more kink. Its g is the scenario's *tail weight*, which is one if the scenario
is among the player's worst, and zero if it is not.

**Layout.** With P players of the user's, the lifted game has these decisions and functions:

    decisions    P pairs (the user's decision, its threshold or None), then all g in one vector
    functions    P costs, minus the payoff, the user's P + 2 constraint functions, the balls

The g are in the order of the user's functions, and the tail weights come last. A game with no g has
no added player, and so neither of that player's two functions.
"""

import functools
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from .._problem.layout import Layout
from .._problem.structure import Structure
from .._runtime.scalars import Scalar
from .._tracing.degrees import degrees
from .._tracing.graph import Numbers
from .._tracing.traced import ArraySpec, Traced
from .sites import DECISION, Kinks, SubgradientRun, Trait, find_kinks
from .subgradients import Payoff, evaluate, maximum

# For each player, the tail alpha and the weight w of its CVaR, or `None` if it has none.
Risks: TypeAlias = tuple[tuple[Scalar, Scalar] | None, ...]
# The `numbers` of a lifted game's `Model`: those of the user's functions, and the players' risks.
LiftedNumbers: TypeAlias = tuple[Numbers, Risks]

_MIDDLE_OF_INTERVAL = 0.5  # Where a g in [0, 1] starts, so that it favours neither side.


class Roles(NamedTuple):
    """Masks over the lifted game's variables in one scenario, which say what each variable is.

    Attributes:
        is_recourse: Whether it belongs to the second stage, and so differs between scenarios.
        is_original: Whether it is one of the user's decisions. Lifting has added the others.
        is_subgradient: Whether it is a g, of a kink or of a CVaR.
        is_tail_weight: Whether it is the g of a CVaR.
        is_in_unit_interval: Whether it is a g that lies between zero and one, and not in a ball.
    """

    is_recourse: Bool[np.ndarray, " n"]
    is_original: Bool[np.ndarray, " n"]
    is_subgradient: Bool[np.ndarray, " n"]
    is_tail_weight: Bool[np.ndarray, " n"]
    is_in_unit_interval: Bool[np.ndarray, " n"]


class AddedDefaults(NamedTuple):
    """The bounds and the start of the variables that lifting adds.

    Each array has an entry for every variable of the lifted game. The entries at the user's
    decisions mean nothing.

    Attributes:
        lower: The lower bounds.
        upper: The upper bounds.
        start: The values from which a solve sets out, unless it knows better ones.
    """

    lower: Float[np.ndarray, " n"]
    upper: Float[np.ndarray, " n"]
    start: Float[np.ndarray, " n"]


class LiftedFunctions:
    """The lifted game's functions without their numbers, and what is known about the kinks.

    It is compared by identity, so `lifted.lifted_of` keeps one for each structure. It is also made
    just to ask whether a game has kinks, or would be too large if lifted. So the arrays that grow
    with the subgradients, such as `roles`, are built only when they are first read.

    Attributes:
        base: The structure of the user's game.
        structure: The structure of the lifted game, whose `functions` are this object.
        is_risk_averse: For each of the user's players, whether it has a CVaR over the scenarios.
        has_kinked_cost: Whether a cost has a kink that nothing rounds off. Answers tend to lie
            exactly on such a kink.
        may_jump: Whether a function or its derivative may jump at a step that is not lifted.
        unlifted_step_notes: For the message of a failed solve, a phrase for each function that has
            steps which are not lifted, and at which the solver may get stuck.
        ignored_kink_notes: A phrase for each function that has kinks, for the message of a solve
            that had to do without lifting.
        subgradient_offsets: Where the subgradients of each of the user's functions begin in the
            vector of all. One more entry says where the tail weights begin.
        constraint_subgradients: The runs of subgradients that belong to kinks in constraints.
        num_subgradients: The length of that vector, with the tail weights.
        num_recourse: The number of variables in one scenario's second stage.
        num_balls: The number of norms, each of which confines some subgradients to a ball.
        is_relaxed: Whether the functions take their values from the subgradients too, and not only
            their derivatives. It is set only in a copy, by `TwoStageProblem.relaxed_constraints`.
        first_stage_varies: Whether even the first stage differs between scenarios, as it does
            between the nodes of a tree.
    """

    first_stage_varies = False

    def __init__(self, base: Structure, is_risk_averse: tuple[bool, ...]) -> None:
        assert isinstance(base.functions, Traced)
        self.base = base
        self.is_risk_averse = is_risk_averse
        self.is_relaxed = False
        self._traced = base.functions
        self._num_players = len(is_risk_averse)  # Without the added player.
        self._kinks = self._find_kinks()

        in_costs = self._kinks[: self._num_players]
        in_constraints = self._kinks[self._num_players :]
        self.has_kinked_cost = any(Trait.KINKED in kinks.outputs[0] for kinks in in_costs)
        self.may_jump = any(kinks.jumps for kinks in self._kinks)
        self.unlifted_step_notes = tuple(
            f"{name} has {' and '.join(sorted(kinks.jumps | kinks.roots))}"
            for name, kinks in zip(base.names, self._kinks, strict=True)
            if kinks.jumps or kinks.roots
        )
        self.ignored_kink_notes = tuple(
            f"{name} has a kink, which is not solved for past size_limit or with a reference"
            for name, kinks in zip(base.names, self._kinks, strict=True)
            if kinks.sites
        )

        tail_weights = SubgradientRun(size=sum(is_risk_averse), varies=True, ball_size=0)
        self._runs = [run for kinks in self._kinks for run in kinks.runs] + [tail_weights]
        self.constraint_subgradients = [run for kinks in in_constraints for run in kinks.runs]
        self.subgradient_offsets = np.cumsum([0, *(kinks.size for kinks in self._kinks)])
        self.num_subgradients = sum(run.size for run in self._runs)
        num_varying = sum(run.size for run in self._runs if run.varies)
        self.num_recourse = int(base.is_recourse.sum()) + num_varying
        self.num_balls = sum(run.size // run.ball_size for run in self._runs if run.ball_size)
        self.structure = self._build_structure()

    def _find_kinks(self) -> list[Kinks]:
        """Search each of the user's functions. Their inputs are the decisions, then the data."""
        is_recourse = self.base.is_recourse
        traits = []
        for indices in self.base.decisions.leaf_indices:
            varies = self.first_stage_varies or is_recourse[indices].any()
            traits.append(DECISION | Trait.VARIES if varies else DECISION)
        shapes = self._traced.input_shapes
        traits += [Trait.VARIES] * (len(shapes) - len(traits))
        return [find_kinks(graph, traits, shapes) for graph in self._traced.graphs]

    def _build_structure(self) -> Structure:
        """The user's structure, with the thresholds and any added player put into it."""
        base, players = self.base, self._num_players
        threshold = ArraySpec(shape=(), dtype=None)
        decisions: list[PyTree] = [
            (decision, threshold if is_averse else None)
            for decision, is_averse in zip(base.decisions.specs, self.is_risk_averse, strict=True)
        ]
        constraints, names = base.constraint_layout.specs, base.names
        if self.num_subgradients:
            decisions.append(ArraySpec(shape=(self.num_subgradients,), dtype=None))
            balls = ArraySpec(shape=(self.num_balls,), dtype=None) if self.num_balls else None
            constraints = (*constraints, balls)
            names = (*names[:players], "a kink", *names[players:], "a norm")
        return Structure(
            functions=self,
            decisions=Layout.of(tuple(decisions)),
            constraint_layout=Layout.of(constraints),
            names=names,
            has_two_stages=False,  # Its pairs are not the stages. `roles` tells those apart.
            members=base.members,
        )

    # What is known of the lifted game without evaluating it.

    def _has_cvar(self, player: int) -> bool:
        return self.is_risk_averse[player]

    @property
    def has_risk(self) -> bool:
        """Whether any player has a `CVaR`, be it over the scenarios or nested on a tree."""
        return any(self._has_cvar(player) for player in range(self._num_players))

    @property
    def is_affine(self) -> bool:
        """Whether the lifted game is known to equal its linearisation."""
        return self._cost_degree <= 2

    @property
    def has_linear_costs(self) -> bool:
        """Whether the lifted game's costs are known to be linear, and its constraints affine."""
        return self._cost_degree <= 1

    @functools.cached_property
    def _cost_degree(self) -> float:
        """The highest degree of a lifted cost, or infinity unless all constraints are affine."""
        num_decision_leaves = len(self.base.decisions.shapes)
        num_data_leaves = len(self._traced.input_shapes) - num_decision_leaves
        of_inputs = [1] * num_decision_leaves + [0] * num_data_leaves
        of_functions = [
            max(degrees(graph, of_inputs, lifted=True), default=0) for graph in self._traced.graphs
        ]
        players = self._num_players
        if self.num_balls or max(of_functions[players:]) > 1:
            return np.inf
        # A CVaR multiplies the cost by a weight that is a variable, which adds one to its degree.
        return max(of_functions[player] + self._has_cvar(player) for player in range(players))

    @functools.cached_property
    def roles(self) -> Roles:
        base = self.base
        # First the user's players, whose thresholds follow their decisions.
        thresholds = np.cumsum(base.decisions.part_sizes)[np.array(self.is_risk_averse)]
        is_original = np.insert(np.ones(base.decisions.size, bool), thresholds, False)
        is_recourse = np.insert(base.is_recourse, thresholds, False)
        nowhere = np.zeros_like(is_original)

        # Then the added player.
        sizes = [run.size for run in self._runs]
        varies = np.repeat([run.varies for run in self._runs], sizes)
        is_in_interval = np.repeat([not run.ball_size for run in self._runs], sizes)
        is_tail_weight = np.arange(self.num_subgradients) >= self.subgradient_offsets[-1]
        return Roles(
            is_recourse=np.append(is_recourse, varies).astype(bool),
            is_original=np.append(is_original, np.zeros(self.num_subgradients, bool)),
            is_subgradient=np.append(nowhere, np.ones(self.num_subgradients, bool)),
            is_tail_weight=np.append(nowhere, is_tail_weight),
            is_in_unit_interval=np.append(nowhere, is_in_interval),
        )

    def added_defaults(self) -> AddedDefaults:
        """A g in an interval is bounded by it. Other added variables are free, and start at 0."""
        is_bounded = self.roles.is_in_unit_interval
        return AddedDefaults(
            lower=np.where(is_bounded, 0.0, -np.inf),
            upper=np.where(is_bounded, 1.0, np.inf),
            start=np.where(is_bounded, _MIDDLE_OF_INTERVAL, 0.0),
        )

    @functools.cached_property
    def balls(self) -> Bool[np.ndarray, "balls subgradients"]:
        """For each ball, a mask of the subgradients that together must lie in it."""
        is_in_ball = np.zeros((self.num_balls, self.num_subgradients), bool)
        first_ball = 0
        first_subgradient = 0
        for run in self._runs:
            if run.ball_size:
                in_run = np.arange(run.size)
                is_in_ball[first_ball + in_run // run.ball_size, first_subgradient + in_run] = True
                first_ball += run.size // run.ball_size
            first_subgradient += run.size
        return is_in_ball

    # The functions.

    def call(self, which: int, numbers: LiftedNumbers, *arguments: PyTree) -> PyTree:
        """Evaluate the lifted function at position `which`, on the decisions and one scenario."""
        decisions, theta = arguments
        if which < self._num_players or not self.num_subgradients:
            return self._user_function(which, numbers, decisions, theta)[0]
        if which == self._num_players:
            return -self._total_payoff(numbers, decisions, theta)
        if which <= len(self._kinks):  # The added player's cost has moved these up by one.
            return self._user_function(which - 1, numbers, decisions, theta)[0]
        return self._ball_constraints(subgradients=decisions[-1])

    def _ball_constraints(self, subgradients: Array) -> Float[Array, " balls"] | None:
        """(|g|^2 - 1) / 2 for the g of each ball, or `None` if there are no balls."""
        if not self.num_balls:
            return None
        squares = subgradients**2
        return (self.balls.astype(squares.dtype) @ squares - 1) / 2

    def _total_payoff(self, numbers: LiftedNumbers, decisions: PyTree, theta: PyTree) -> PyTree:
        """The sum of g . u over the kinks of all the user's functions, and over their CVaRs."""
        return sum(
            self._user_function(which, numbers, decisions, theta)[1]
            for which, kinks in enumerate(self._kinks)
            if kinks.sites or self._is_risk_averse_cost(which)
        )

    def _is_risk_averse_cost(self, which: int) -> bool:
        return which < self._num_players and self.is_risk_averse[which]

    def _user_function(
        self, which: int, numbers: LiftedNumbers, decisions: PyTree, theta: PyTree
    ) -> tuple[PyTree, Payoff]:
        """The lifted form of the user's function `which`, and its part of the payoff.

        A risk-averse player's cost f becomes (1 - w) f + w (t + max(f - t, 0) / alpha).
        """
        user_numbers, risks = numbers
        result, payoff = self._evaluate_with_subgradients(which, user_numbers, decisions, theta)
        risk = risks[which] if self._is_risk_averse_cost(which) else None
        if risk is None:
            return result, payoff

        alpha, w = risk
        _, threshold = decisions[which]
        subgradients = decisions[-1]
        tail_weight = subgradients[self.subgradient_offsets[-1] + sum(self.is_risk_averse[:which])]
        excess, payoff_of_tail = maximum(result - threshold, 0, tail_weight)
        return (1 - w) * result + w * (threshold + excess / alpha), payoff + payoff_of_tail

    def _evaluate_with_subgradients(
        self, which: int, numbers: Numbers, decisions: PyTree, theta: PyTree
    ) -> tuple[PyTree, Payoff]:
        """The user's function `which` with no risk measure, and the payoff of its kinks."""
        user_decisions = tuple(decision for decision, _ in decisions[: self._num_players])
        kinks = self._kinks[which]
        if not kinks.sites:
            return self._traced.call(which, numbers, user_decisions, theta), jnp.int32(0)

        start, end = self.subgradient_offsets[which : which + 2]
        subgradients = decisions[-1][start:end]
        # The solver is traced with `jit` switched off, which would unroll the function's loops.
        with jax.disable_jit(False):
            leaves, payoff = evaluate(
                graph=self._traced.graphs[which],
                kinks=kinks,
                numbers=numbers,
                inputs=jax.tree.leaves((user_decisions, theta)),
                subgradients=subgradients,
                is_relaxed=self.is_relaxed,
            )
        return jax.tree.unflatten(jax.tree.structure(self._traced.outputs[which]), leaves), payoff
