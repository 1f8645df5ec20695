"""The reformulation that changes nothing, for a smooth game of one stage.

It has the maps between a `Solution` and the solver's records that all others build on.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._problem.layout import Layout
from .._problem.problem import Problem
from .._problem.start import WarmStart
from .._results.admm_state import AdmmResult, State
from .._results.fields import Multipliers, SolutionFields, Work, assemble
from .._results.result import Result
from .._runtime.mesh import PerScenario
from .lifted import Lifted, TwoStageProblem, lifted_of
from .reformulation import Reformulation, S


class AsWritten(Reformulation):
    """The game as it was traced.

    Args:
        problem: The game.
        x0: Its start.
        container: The type that holds the players' entries in a solution, as it does in x0.
        lifted_kinks: As in `Reformulation`.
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
    def lifted(self) -> Lifted:
        """What is known of the user's functions, and of the kinks in them."""
        return lifted_of(self.problem.model)

    @property
    def layouts(self) -> tuple[Layout, Layout]:
        """Those of the user's x, and of one scenario's y."""
        return self.problem.model.decisions, Layout.of(())

    def warm_start(self, earlier: SolutionFields, name: str) -> WarmStart:
        """The decisions must fit. The rest is used only if it has the shapes of this game's."""
        (x_layout, y_layout), count = self.layouts, self.problem.num_scenarios
        x = tuple(earlier.x)
        if Layout.of(x) != x_layout:
            wanted = x_layout.structure.unflatten(x_layout.shapes)
            raise ValueError(
                f"{name}: expected decisions shaped like x0, {wanted}, "
                f"got {jax.tree.map(np.shape, x)}"
            )

        given, y = earlier.multipliers, jax.tree.leaves(earlier.y)
        multipliers = (given.constraints, given.equalities, given.player_constraints)
        fits = (
            len(earlier.binding) == count
            and _size(multipliers) == count * self.lifted.base.outputs.size
            and _size(y) == count * y_layout.size
        )
        if not fits:
            return WarmStart(x=x, is_solved=earlier.success)
        private = self._with_shares(jnp.divide, given.player_constraints, tuple)
        return WarmStart(
            x=x,
            is_solved=earlier.success,
            multipliers=PerScenario(
                jax.tree.leaves((given.constraints, given.equalities, private))
            ),
            recourse=PerScenario(y),
        )

    def solution(self, result: Result, cls: type[S]) -> S:
        answer, container, history = result.best.answer, self.container, result.history
        values = answer.values
        shared, equalities, *private = _unmarked(values.constraints)
        y, y_lower, y_upper = _unmarked(values.recourse) or (None, None, None)

        def for_user(multipliers: PyTree, container: type = container) -> PyTree:
            return multipliers and self._with_shares(jnp.multiply, multipliers, container)

        multipliers = assemble(
            Multipliers,
            constraints=shared,
            equalities=equalities,
            player_constraints=for_user(tuple(private), tuple),
            lower=for_user(values.lower),
            upper=for_user(values.upper),
            recourse_lower=for_user(y_lower),
            recourse_upper=for_user(y_upper),
        )
        work = result.counts._asdict()
        return assemble(
            cls,
            x=container(values.x),
            status=result.status,
            residual=result.best.residual,
            iterations=work.pop("iterations"),
            costs=values.costs,
            multipliers=multipliers,
            binding=answer.binding.arrays,
            work=assemble(Work, **work),
            history=history and dataclasses.replace(history, x=container(history.x)),
            _fault=result.fault,
            _functions=self.lifted.base.names,
            y=None if y is None else container(y),
            _hidden=answer.added,
            _jumps=self.lifted.suspects + (self.lifted.kinked if self.ignores_kinks else ()),
            _sampled=self.problem.data is not None,
            _row="scenario",
            admm=None if result.admm is None else self.admm_state(result.admm),
        )

    def admm_state(self, result: AdmmResult) -> State:
        """The state of ADMM, with the players in the user's container."""
        container, saved = self.container, result.saved
        copies, duals, (shared, equalities, *private), y = result.per_block.arrays
        *_, status = saved.per_block.arrays
        multipliers = assemble(
            Multipliers,
            constraints=shared,
            equalities=equalities,
            player_constraints=self._with_shares(jnp.multiply, private, tuple),
            lower=None,
            upper=None,
            recourse_lower=None,
            recourse_upper=None,
        )
        return assemble(
            State,
            x=container(result.x),
            copies=container(copies),
            duals=container(duals),
            multipliers=multipliers,
            iteration=saved.iteration,
            status=status,
            y=None if y is None else container(y),
            _saved=saved.as_tuples(),
        )

    def _with_shares(
        self, operation: Callable[[Array, Array], Array], by_player: PyTree, container: type
    ) -> PyTree:
        """Each player's own multipliers, multiplied or divided by that player's share.

        The solver divides each cost by its share. Users see the multipliers of the costs as
        written.
        """
        shares = self.problem.model.shares
        if shares is None:
            return container(by_player)
        return container(
            jax.tree.map(lambda leaf, share=share: operation(leaf, share), multipliers)
            for multipliers, share in zip(by_player, shares, strict=False)
        )


def _unmarked(tree: Any) -> Any:
    """A part of `Values`, without the mark that it has a row for each scenario."""
    return tree.arrays if isinstance(tree, PerScenario) else tree


def _size(tree: PyTree) -> int:
    return sum(leaf.size for leaf in jax.tree.leaves(tree))
