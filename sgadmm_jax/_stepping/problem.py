"""The `Problem` of `sgadmm_jax.admm`: a traced game, and the translation of its iterates.

That module lets users take the steps of ADMM one at a time, on pytrees. Each of the S scenarios is
a *block*, which solves a subgame with n variables and m constraints. Among those variables are the
c entries of its *copy* w of the decisions x.
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._admm.algorithm import Iterate
from .._admm.blocks import Blocks, Copies
from .._admm.saved import saved_blocks
from .._admm.variables import UserVariables, scenario_blocks
from .._loop.formulations import start_of
from .._problem import problem as sampled
from .._problem.start import Start
from .._reformulate.as_written import AsWritten
from .._reformulate.lifted import TwoStageProblem
from .._reformulate.stages import join_stages, stage_indices, take_entries
from .._results.admm_state import AdmmResult, Saved, State
from .._results.status import Status
from .._runtime.arrays import pytree, static
from .._runtime.mesh import PerScenario
from .._solve.dispatch import reformulate_problem
from .._solve.methods import ScenarioADMM
from .._solve.options import Options
from .arguments import flat


class SubgameResult(NamedTuple):
    """The solutions of all subgames. Every array has a leading axis of scenarios.

    Attributes:
        copies: Each scenario's w, shaped like `x0`. After a failure it is the solver's best point.
        multipliers: Those of its constraints, as in `Solution.multipliers`, without the bounds'.
        status: `SOLVED`, `INFEASIBLE` if its constraints are proved to conflict, `NONFINITE` if the
            solver found no point at which its functions are finite, and otherwise `STALLED`.
        newton_steps: The factorisations that it took.
        y: For a `TwoStageGame`, its second stage.
        flat: The solver's own variables and multipliers, from which it can start again.
    """

    copies: PyTree
    multipliers: PyTree
    status: Int[Array, " S"]
    newton_steps: Int[Array, " S"]
    y: PyTree
    flat: tuple[Float[Array, "S n"], Float[Array, "S m"]]

    @property
    def success(self) -> Bool[Array, " S"]:
        return self.status == Status.SOLVED.value


@pytree
class Problem:
    """A game with its scenarios and its start, as `split` returns it. It is a pytree of arrays."""

    _game: sampled.Problem
    _x0: Float[Array, " n"]
    _container: type = static()

    def __repr__(self) -> str:
        game = self._game
        return (
            f"Problem: {game.num_scenarios:,} subgames of {game.num_variables:,} variables "
            f"and {game.num_constraints:,} constraints"
        )


class Translator:
    """Translates between the pytrees of a `Problem` and the flat arrays of `_admm`.

    The subgradients at kinks are variables of each block, and have no consensus. So the blocks
    share exactly the user's own x.

    Attributes:
        reformulation: The game as the solver has it.
        options: Those for judging one of its points.
        game: The reformulation's problem.
        variables: Where the user's variables lie in a block.
    """

    def __init__(self, problem: Problem, **options: Any) -> None:
        if not isinstance(problem, Problem):
            raise TypeError(
                f"problem: expected what admm.split returns, got {type(problem).__name__}"
            )
        given = Options(method=ScenarioADMM.paper(), max_iterations=0, **options)
        reformulation, self.options = reformulate_problem(
            problem._game, problem._x0, given, problem._container
        )
        assert isinstance(reformulation, AsWritten)
        self.reformulation = reformulation
        self.game = dataclasses.replace(reformulation.problem, axes=())
        self.variables = UserVariables(self.game)

    def blocks(self) -> Blocks:
        """A block for each scenario, in which only the user's own x is shared."""
        shared = tuple(self.variables.x_in_block.tolist())
        return dataclasses.replace(scenario_blocks(self.game), shared=shared)

    def flat_x(self, x: PyTree, name: str) -> Float[Array, " c"]:
        return flat(x, self.variables.x, (), self.game.dtype, name)

    def flat_copies(self, copies: PyTree, name: str) -> Float[Array, "S c"]:
        return flat(copies, self.variables.x, (self.game.num_scenarios,), self.game.dtype, name)

    def first_x(self) -> Float[Array, " c"]:
        """x0, even if it breaks the bounds."""
        x0, game = jnp.asarray(self.reformulation.x0), self.game
        if not isinstance(game, TwoStageProblem):
            return x0
        return take_entries(x0, np.flatnonzero(~game.lifted.base.is_recourse))

    def copies_at(self, x: Float[Array, " c"]) -> Copies:
        """Every block at x, with y0 and no multipliers."""
        game, count = self.game, self.game.num_scenarios
        start = start_of(game, self.reformulation.x0, None)
        if isinstance(game, TwoStageProblem):
            decisions = join_stages(game, start.x, start.y)
        else:
            decisions = jnp.broadcast_to(start.x[None], (count, game.num_variables))
        decisions = decisions.at[:, self.variables.x_in_block].set(x[None])
        return self._copies(decisions, jnp.zeros((count, game.num_constraints), game.dtype))

    def copies_of(self, given: State | SubgameResult, name: str) -> Copies:
        """The blocks' variables and multipliers in a `State` or a `SubgameResult`."""
        if not isinstance(given, State | SubgameResult):
            raise TypeError(
                f"{name}: expected a State or the result of solve_subgames, "
                f"got {type(given).__name__}"
            )
        game, w = self.game, self.flat_copies(given.copies, f"{name}.copies")
        if isinstance(given, State):
            blocks = Saved.from_tuples(given._saved).per_block.arrays
            decisions, multipliers = blocks.decisions, blocks.multipliers
        else:
            decisions, multipliers = given.flat
        sizes = decisions.shape[1:] + multipliers.shape[1:]
        if sizes != (game.num_variables, game.num_constraints):
            raise ValueError(f"{name}: expected one of this problem, got one of another game")
        decisions = jnp.asarray(decisions, game.dtype).at[:, self.variables.x_in_block].set(w)
        return self._copies(decisions, jnp.asarray(multipliers, game.dtype))

    def _copies(self, decisions: Array, multipliers: Array) -> Copies:
        """`Copies` with these variables, clipped to their bounds, and these multipliers.

        The other fields are zero, since the subgame solver does not read them.
        """
        model, zeros = self.game.model, jnp.zeros(self.game.num_scenarios, jnp.int32)
        return Copies(
            decisions=jnp.clip(decisions, model.lower[None], model.upper[None]),
            multipliers=multipliers,
            stationarity=jnp.zeros_like(decisions),
            constraints=jnp.zeros_like(multipliers),
            status=zeros,
            newton_steps=zeros,
        )

    def state(self, iterate: Iterate) -> State:
        """A flat iterate as the user's `State`, from which `solve` can resume."""
        x, per_block = self.variables.show(self.blocks(), iterate)
        saved = Saved(
            has_started=jnp.array(True),
            iteration=iterate.iteration,
            x=iterate.x,
            per_block=saved_blocks(iterate),
            layers=(),
            layers_per_block=PerScenario(()),
        )
        return self.reformulation.admm_state(
            AdmmResult(x=x, per_block=PerScenario(per_block), saved=saved)
        )

    def result(self, copies: Copies) -> SubgameResult:
        """The flat solutions of the subgames, shaped as the user wrote the game."""
        w = self.blocks().shared_part(copies.decisions)
        # Only the copies are shown, so x and the duals need no more than the right shapes.
        shown = self.state(Iterate(x=w[0], copies=copies, duals=w, iteration=jnp.int32(0)))
        return SubgameResult(
            copies=shown.copies,
            multipliers=shown.multipliers,
            status=copies.status,
            newton_steps=copies.newton_steps,
            y=shown.y,
            flat=(copies.decisions, copies.multipliers),
        )

    def state_of(
        self, result: State | SubgameResult, *, x: PyTree, duals: PyTree, iteration: Array
    ) -> State:
        """The state with the copies of a result."""
        iterate = Iterate(
            x=self.flat_x(x, "state.x"),
            copies=self.copies_of(result, "state")._replace(status=result.status),
            duals=self.flat_copies(duals, "state.duals"),
            iteration=iteration,
        )
        return self.state(iterate)

    def point_of(self, state: State) -> Start:
        """The point of the whole game that a state stands for. Subgradients take their mean."""
        game, x = self.game, self.flat_x(state.x, "state.x")
        copies = self.copies_of(state, "state")
        if not isinstance(game, TwoStageProblem):
            return Start.of(x=x, y=None, multipliers=copies.multipliers)
        mean = (game.scenarios.weights @ copies.decisions).at[self.variables.x_in_block].set(x)
        mean = jnp.clip(mean, game.model.lower, game.model.upper)
        stages = stage_indices(game)
        y = take_entries(copies.decisions, stages.y)
        return Start.of(x=take_entries(mean, stages.x), y=y, multipliers=copies.multipliers)
