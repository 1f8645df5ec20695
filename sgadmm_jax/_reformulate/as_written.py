"""The reformulation that changes nothing, for a smooth game of one stage.

Even such a game needs maps between a `Solution` and the solver's records, and all other
reformulations build on these. They check which parts of a warm start fit the game. They also
account for the players' `shares`: the solver divides each cost by its player's share, whereas users
see the multipliers of the costs as they wrote them.

A *lifted* game has more variables, for the subgradients at its kinks and the thresholds of its
CVaRs, and so is smooth.
"""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._problem.formulation import Values
from .._problem.layout import Layout
from .._problem.problem import Problem
from .._problem.start import WarmStart
from .._results.admm_state import AdmmResult, SavedBlocks, ShownBlocks, State
from .._results.fields import Multipliers, SolutionFields, Work, assemble
from .._results.result import Result
from .._runtime.mesh import PerScenario
from .lifted import TwoStageProblem, lifted_of
from .lifted_functions import LiftedFunctions
from .reformulation import Reformulation, SolutionType


class AsWritten(Reformulation):
    """The game as it was traced.

    Args:
        problem: The game.
        x0: Its start.
        container: The type that holds the players' entries in a solution, as it does in x0.
        lifted_kinks: The lifted game to turn to if the solve gets stuck or ends on a kink, if any.
        ignores_kinks: Whether the game has kinks that cannot be lifted. A failure then names them.
    """

    def __init__(
        self,
        problem: Problem,
        x0: Float[Array, " n"],
        container: type,
        *,
        lifted_kinks: TwoStageProblem | None = None,
        ignores_kinks: bool = False,
    ) -> None:
        self.problem = problem
        self.x0 = x0
        self.container = container
        self.lifted_kinks = lifted_kinks
        self.ignores_kinks = ignores_kinks

    @property
    def lifted(self) -> LiftedFunctions:
        """What is known of the user's functions, and of the kinks in them."""
        return lifted_of(self.problem.model)

    @property
    def layouts(self) -> tuple[Layout, Layout]:
        """The layouts of the user's x and of one scenario's y, which here is empty."""
        return self.problem.model.decisions, Layout.of(())

    def warm_start(self, earlier: SolutionFields, name: str) -> WarmStart:
        """The parts of an earlier solution that fit this game.

        Its x must have the right shapes. Its multipliers and its second stage are used only if both
        have as many entries as this game's, for as many scenarios.
        """
        x_layout, y_layout = self.layouts
        x = tuple(earlier.x)
        if Layout.of(x) != x_layout:
            expected = x_layout.structure.unflatten(x_layout.shapes)
            raise ValueError(
                f"{name}: expected decisions shaped like x0, {expected}, "
                f"got {jax.tree.map(np.shape, x)}"
            )

        shared = earlier.multipliers.constraints
        equalities = earlier.multipliers.equalities
        by_player = earlier.multipliers.player_constraints
        y = jax.tree.leaves(earlier.y)
        num_scenarios = self.problem.num_scenarios
        num_multipliers = num_scenarios * self.lifted.base.constraint_layout.size
        has_same_sizes = (
            len(earlier.binding) == num_scenarios
            and _num_entries((shared, equalities, by_player)) == num_multipliers
            and _num_entries(y) == num_scenarios * y_layout.size
        )
        if not has_same_sizes:
            return WarmStart(x=x, is_solved=earlier.success)
        by_player = self._apply_shares(jnp.divide, by_player, tuple)
        return WarmStart(
            x=x,
            is_solved=earlier.success,
            multipliers=PerScenario(jax.tree.leaves((shared, equalities, by_player))),
            recourse=PerScenario(y),
        )

    def solution(self, result: Result, cls: type[SolutionType]) -> SolutionType:
        answer, counts, container = result.best.answer, result.counts, self.container
        values = answer.values
        y = None
        if values.recourse is not None:
            y_by_player, _, _ = _without_mark(values.recourse)
            y = container(y_by_player)
        history = result.history
        if history is not None:
            history = dataclasses.replace(history, x=container(history.x))
        notes = self.lifted.unlifted_step_notes
        if self.ignores_kinks:
            notes += self.lifted.ignored_kink_notes
        work = assemble(
            Work,
            passes=counts.passes,
            rounds=counts.rounds,
            working_iterations=counts.working_iterations,
            full_iterations=counts.full_iterations,
            newton_steps=counts.newton_steps,
        )
        return assemble(
            cls,
            x=container(values.x),
            status=result.status,
            residual=result.best.residual,
            iterations=counts.iterations,
            costs=values.costs,
            multipliers=self._user_multipliers(values),
            binding=answer.binding.arrays,
            work=work,
            history=history,
            _fault=result.fault,
            _functions=self.lifted.base.names,
            y=y,
            _hidden=answer.added,
            _jumps=notes,
            _sampled=self.problem.data is not None,
            _row="scenario",
            admm=None if result.admm is None else self.admm_state(result.admm),
        )

    def _user_multipliers(self, values: Values) -> Multipliers:
        """All multipliers of an answer. Those that act on one player are times its share."""
        container = self.container
        shared, equalities, *by_player = _without_mark(values.constraints)
        recourse_lower = None
        recourse_upper = None
        if values.recourse is not None:
            _, y_lower, y_upper = _without_mark(values.recourse)
            recourse_lower = self._apply_shares(jnp.multiply, y_lower, container)
            recourse_upper = self._apply_shares(jnp.multiply, y_upper, container)
        return assemble(
            Multipliers,
            constraints=shared,
            equalities=equalities,
            player_constraints=self._apply_shares(jnp.multiply, by_player, tuple),
            lower=self._apply_shares(jnp.multiply, values.lower, container),
            upper=self._apply_shares(jnp.multiply, values.upper, container),
            recourse_lower=recourse_lower,
            recourse_upper=recourse_upper,
        )

    def admm_state(self, result: AdmmResult) -> State:
        """The state of ADMM as users see it, with the players in the user's container."""
        container, saved = self.container, result.saved
        blocks: ShownBlocks = result.per_block.arrays
        saved_blocks: SavedBlocks = saved.per_block.arrays
        shared, equalities, *by_player = blocks.multipliers
        multipliers = assemble(
            Multipliers,
            constraints=shared,
            equalities=equalities,
            player_constraints=self._apply_shares(jnp.multiply, by_player, tuple),
            lower=None,
            upper=None,
            recourse_lower=None,
            recourse_upper=None,
        )
        return assemble(
            State,
            x=container(result.x),
            copies=container(blocks.copies),
            duals=container(blocks.duals),
            multipliers=multipliers,
            iteration=saved.iteration,
            status=saved_blocks.status,
            y=None if blocks.y is None else container(blocks.y),
            _saved=saved.as_tuples(),
        )

    def _apply_shares(
        self, operation: Callable[[Array, Array], Array], by_player: PyTree, container: type
    ) -> PyTree:
        """Apply `operation(multipliers, share)` for each player, and collect the results.

        Multiplying leads from the solver's multipliers to the user's, and dividing leads back.
        """
        shares = self.problem.model.shares
        if shares is None:
            return container(by_player)
        # A lifted game may have one share more, for the player that lifting adds.
        return container(
            jax.tree.map(lambda leaf, share=share: operation(leaf, share), multipliers)
            for multipliers, share in zip(by_player, shares, strict=False)
        )


def _without_mark(tree: PyTree) -> PyTree:
    """The arrays of a part of `Values`, which is marked `PerScenario` if the game has scenarios."""
    return tree.arrays if isinstance(tree, PerScenario) else tree


def _num_entries(tree: PyTree) -> int:
    return sum(leaf.size for leaf in jax.tree.leaves(tree))
