"""The lifted game, in which one more player picks the slopes of all kinks.

That player maximises the payoff. A risk-averse player also chooses a threshold, and minimises
Rockafellar and Uryasev's function, whose hinge is one more kink.
"""

import copy
import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from .._kkt.links import Links
from .._kkt.pattern import Pattern
from .._problem.layout import Layout
from .._problem.model import Model, Structure
from .._problem.problem import Problem
from .._runtime.arrays import pytree, static
from .._tracing.degrees import degrees
from .._tracing.traced import ArraySpec, Traced
from .sites import DECISION, SubgradientRun, Trait, find_kinks
from .subgradients import evaluate, maximum


class Roles(NamedTuple):
    """Which of the lifted game's variables are what.

    Attributes:
        is_recourse: Those that each scenario has its own of.
        is_original: Those that the user wrote.
        is_subgradient: The last player's.
        is_tail_weight: Those among them that say whether a scenario is in a player's tail.
        is_in_unit_interval: Those among them that lie between zero and one, and in no ball.
    """

    is_recourse: np.ndarray
    is_original: np.ndarray
    is_subgradient: np.ndarray
    is_tail_weight: np.ndarray
    is_in_unit_interval: np.ndarray


class Lifted:
    """The lifted game's functions. There is one such object for each structure.

    A player's decision is a pair of its own and its threshold. The slopes follow the last pair.

    Attributes:
        has_kinked_cost: Whether a cost has a kink that nothing rounds off, where answers tend
            to stick.
        may_jump: Whether a function or its slope may jump at a step that has no slopes.
        suspects: In words, all steps with no slopes that an answer may stick at.
        kinked: Likewise the functions with slopes, for a solve that does without them.
        constraint_subgradients: The slopes of kinks in constraints.
        num_recourse: How many variables each scenario has its own of.
        norms: How many balls there are.
        relaxed: See `num_subgradients`.
        all_vary: Whether even the first stage differs between scenarios.
    """

    all_vary = False

    def __init__(self, base: Structure, averse: tuple[bool, ...]) -> None:
        assert isinstance(base.functions, Traced)
        self.base, self.traced, self.is_risk_averse = base, base.functions, averse
        decisions, players = base.decisions, len(averse)
        later = base.is_recourse
        leaves = [later[at] for at in decisions.leaf_indices]
        traits = [
            DECISION | Trait.VARIES if own.any() or self.all_vary else DECISION for own in leaves
        ]
        shapes = self.traced.input_shapes
        traits += [Trait.VARIES] * (len(shapes) - len(traits))
        self.kinks = [find_kinks(graph, traits, shapes) for graph in self.traced.graphs]
        self.has_kinked_cost = any(
            Trait.KINKED in kinks.outputs[0] for kinks in self.kinks[:players]
        )
        self.may_jump = any(kinks.jumps for kinks in self.kinks)
        self.suspects = tuple(
            f"{name} has {' and '.join(sorted(kinks.jumps | kinks.roots))}"
            for name, kinks in zip(base.names, self.kinks, strict=True)
            if kinks.jumps or kinks.roots
        )
        self.kinked = tuple(
            f"{name} has a kink, which is not solved for past size_limit or with a reference"
            for name, kinks in zip(base.names, self.kinks, strict=True)
            if kinks.sites
        )
        self.subgradient_offsets = np.cumsum([0, *(kinks.size for kinks in self.kinks)])
        self.constraint_subgradients = [
            own for kinks in self.kinks[players:] for own in kinks.slopes
        ]
        self._runs = [own for kinks in self.kinks for own in kinks.slopes]
        self._runs.append(SubgradientRun(sum(averse), True, 0))
        self.num_subgradients, self.relaxed = sum(own.size for own in self._runs), False
        self.num_recourse = int(later.sum()) + sum(own.size for own in self._runs if own.varies)
        self.norms = sum(own.size // own.ball for own in self._runs if own.ball)
        self.structure = self._structure()

    @functools.cached_property
    def _degree(self) -> float:
        """The highest of the lifted costs, or infinity unless the rows are affine."""
        moving, players = len(self.base.decisions.shapes), len(self.is_risk_averse)
        inputs = [int(k < moving) for k in range(len(self.traced.input_shapes))]
        found = [max(degrees(g, inputs, lifted=True), default=0) for g in self.traced.graphs]
        if self.norms or max(found[players:]) > 1:
            return np.inf
        return max(found[k] + self._raised(k) for k in range(players))

    def _raised(self, player: int) -> bool:
        """Whether lifting multiplies the player's cost by a variable."""
        return self.is_risk_averse[player]

    @property
    def has_risk(self) -> bool:
        """Whether any player has a `CVaR`."""
        return any(map(self._raised, range(len(self.is_risk_averse))))

    @property
    def is_affine(self) -> bool:
        """Whether the lifted game is known to equal its linearisation."""
        return self._degree <= 2

    @property
    def has_linear_costs(self) -> bool:
        """Whether its costs are known to be linear too."""
        return self._degree <= 1

    # What grows with the slopes is made only once the lifted game is known to fit.
    @functools.cached_property
    def roles(self) -> Roles:
        later, sizes = self.base.is_recourse, [own.size for own in self._runs]
        thresholds = np.cumsum(self.base.decisions.part_sizes)[np.array(self.is_risk_averse)]
        original = np.insert(np.ones(len(later), bool), thresholds, False)
        place = np.arange(len(original) + self.num_subgradients) - len(original)
        varies = np.repeat([own.varies for own in self._runs], sizes)
        return Roles(
            np.append(np.insert(later, thresholds, False), varies) > 0,
            np.pad(original, (0, self.num_subgradients)),
            place >= 0,
            place >= self.subgradient_offsets[-1],
            np.pad(np.repeat([not own.ball for own in self._runs], sizes), (len(original), 0)),
        )

    @property
    def added(self) -> Float[np.ndarray, "3 n"]:
        """The bounds and the start of each variable, if lifting adds it."""
        boxed, free = np.array([[0, 1, 0.5], [-np.inf, np.inf, 0]])[:, :, None]
        return np.asarray(np.where(self.roles.is_in_unit_interval, boxed, free))

    @functools.cached_property
    def balls(self) -> np.ndarray:
        """Which slopes belong to each ball."""
        members, ball, start = np.zeros((self.norms, self.num_subgradients), bool), 0, 0
        for size, _, width in self._runs:
            if width:
                members[ball + np.arange(size) // width, start + np.arange(size)] = True
                ball += size // width
            start += size
        return members

    def _structure(self) -> Structure:
        base, players = self.base, len(self.is_risk_averse)
        own = base.decisions.specs
        decisions = [
            (x, ArraySpec((), None) if a else None)
            for x, a in zip(own, self.is_risk_averse, strict=True)
        ]
        outputs, names = base.outputs.specs, base.names
        if self.num_subgradients:
            decisions.append(ArraySpec((self.num_subgradients,), None))  # type: ignore[arg-type]
            outputs += (ArraySpec((self.norms,), None) if self.norms else None,)
            names = (*names[:players], "a kink", *names[players:], "a norm")
        layouts = Layout.of(tuple(decisions)), Layout.of(outputs)
        return Structure(self, *layouts, names, False, members=base.members)

    def call(self, which: int, numbers: Any, *arguments: PyTree) -> PyTree:
        """One function's result. `numbers` are the original ones, and the players' risks."""
        players, decisions = len(self.is_risk_averse), arguments[0]
        if not self.num_subgradients or which < players:
            return self._original(which, numbers, *arguments)[0]
        if which == players:
            count = len(self.kinks)
            kinked = [k for k in range(count) if self.kinks[k].sites or self._is_averse(k)]
            return -sum(self._original(k, numbers, *arguments)[1] for k in kinked)
        if which <= len(self.kinks):
            return self._original(which - 1, numbers, *arguments)[0]
        squares = decisions[-1] ** 2
        return (self.balls.astype(squares.dtype) @ squares - 1) / 2 if self.norms else None

    def _is_averse(self, k: int) -> bool:
        return k < len(self.is_risk_averse) and self.is_risk_averse[k]

    def _original(self, k: int, numbers: Any, decisions: Any, theta: Any) -> tuple[PyTree, Any]:
        """The result of the user's function k, and the payoff of its kinks."""
        x, slopes = tuple(own for own, _ in decisions[: len(self.is_risk_averse)]), decisions[-1]
        if self.kinks[k].sites:
            own = slopes[self.subgradient_offsets[k] : self.subgradient_offsets[k + 1]]
            given = (numbers[0], jax.tree.leaves((x, theta)), own)
            with jax.disable_jit(False):
                leaves, payoff = evaluate(
                    self.traced.graphs[k], self.kinks[k], *given, self.relaxed
                )
            result = jax.tree.unflatten(jax.tree.structure(self.traced.outputs[k]), leaves)
        else:
            result, payoff = self.traced.call(k, numbers[0], x, theta), jnp.int32(0)
        if not self._is_averse(k):
            return result, payoff
        (tail, weight), threshold = numbers[1][k], decisions[k][1]
        slope = slopes[self.subgradient_offsets[-1] + sum(self.is_risk_averse[:k])]
        excess, gain = maximum(result - threshold, 0, slope)
        return (1 - weight) * result + weight * (threshold + excess / tail), payoff + gain


_lifted: Any = functools.lru_cache(64)(Lifted)


def lifted_of(model: Model) -> Lifted:
    """What lifting the model would give. For a smooth one that costs a look at its graphs, once."""
    return _lifted(model.structure, tuple(risk is not None for risk in model.risk))


@pytree
class TwoStageProblem(Problem):
    """A sampled game whose model is the lifted game of one scenario, with both stages' variables.

    Attributes:
        y_has_upper_bounds: Whether any variable of the second stage may have an upper bound.
        links: On a tree, each scenario is a node. It has its parent's y for its x.
        pattern: That of a scenario's matrices, if they are to be sparse.
    """

    y_has_upper_bounds: bool = static(default=True)
    links: Links | None = None
    pattern: Pattern | None = static(default=None)

    def parent_decisions(
        self, x: Float[Array, " n"], y: Float[Array, "S k"]
    ) -> Float[Array, "S n"] | None:
        """Each scenario's x, if they differ."""
        return None if self.links is None else self.links.parent_decisions(x, y)

    @property
    def lifted(self) -> Lifted:
        functions = self.model.structure.functions
        assert isinstance(functions, Lifted)
        return functions

    @property
    def on_one_device(self) -> "TwoStageProblem":
        return dataclasses.replace(self, axes=())

    def range_checks(self) -> list[Bool[Array, "..."]]:
        checks = super().range_checks()
        for tail, weight in filter(None, self.model.numbers[1]):
            checks.append((tail > 0) & (tail <= 1) & (weight >= 0) & (weight <= 1))
        return checks

    def with_part_of_risk(self, part: Float[Array, ""]) -> "TwoStageProblem":
        """With this part of each CVaR's weight. With none, what would mark the tails is held."""
        model, roles = self.model, self.lifted.roles
        risks = tuple(risk and (risk[0], part * risk[1]) for risk in model.numbers[1])
        held = (part == 0) & (
            roles.is_recourse & ~roles.is_original & (~roles.is_subgradient | roles.is_tail_weight)
        )
        start = self.lifted.added[2].astype(self.dtype)
        lower, upper = (jnp.where(held, start, bound) for bound in (model.lower, model.upper))
        model = dataclasses.replace(
            model, numbers=(model.numbers[0], risks), lower=lower, upper=upper
        )
        return dataclasses.replace(self, model=model)

    def relaxed_constraints(self, decisions: PyTree, theta: PyTree) -> Float[Array, " m"]:
        """Newton's method needs rows whose values fit their derivatives, whatever the slopes."""
        functions = copy.copy(self.lifted)
        functions.relaxed = True
        structure = self.model.structure._replace(functions=functions)
        return dataclasses.replace(self.model, structure=structure).constraints_at(decisions, theta)

    def original_costs(self, z: Float[Array, " n"], theta: PyTree) -> Float[Array, " players"]:
        """The user's own costs, with no risk measure, and with the slopes of `z` at kinks."""
        model, players = self.model, len(self.lifted.is_risk_averse)
        neutral = tuple((1, 0) if averse else None for averse in self.lifted.is_risk_averse)
        return dataclasses.replace(model, numbers=(model.numbers[0], neutral)).costs(z, theta)[
            :players
        ]


def lift(problem: Problem, lifted: Lifted | None = None) -> TwoStageProblem:
    """The problem with its kinks and risks as variables."""
    model, lifted = problem.model, lifted or lifted_of(problem.model)
    roles, dtype = lifted.roles, problem.dtype
    lower = widened(model.lower, roles, lifted.added[0].astype(dtype))
    upper = widened(model.upper, roles, lifted.added[1].astype(dtype))
    capped = not isinstance(upper, np.ndarray) or bool(np.isfinite(upper[roles.is_recourse]).any())
    shares: Any = model.shares
    if shares is not None and len(lifted.structure.names) > len(lifted.base.names):
        shares = (np if isinstance(shares, np.ndarray) else jnp).append(shares, dtype.type(1))
    model = Model((model.numbers, model.risk), lower, upper, shares, (), lifted.structure)
    return TwoStageProblem(model, problem.per_scenario, problem.num_scenarios, problem.axes, capped)


def widened(values: Any, roles: Roles, others: Any) -> Any:
    """The user's variables, in the last axis, among `others` for those that lifting adds."""
    if roles.is_original.all():
        return values
    xp = np if isinstance(values, np.ndarray) and isinstance(others, np.ndarray) else jnp
    spread = values[..., np.maximum(np.cumsum(roles.is_original) - 1, 0)]
    given = (xp.broadcast_to(a, spread.shape) for a in (roles.is_original, others))
    return xp.where(next(given), spread, next(given))
