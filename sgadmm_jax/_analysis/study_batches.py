"""Solve a batch of samples for `study`, time it, and judge each answer on the fresh scenarios.

A study solves samples of several sizes, and each new shape would compile a new program. So every
sample is *padded* to the largest size, by repeating its last scenario. That changes no constraint,
so one program can always judge the answers. One program can solve them too, if the game is solved
by screening, which can be told to skip the padding. Any other solve gets the sample unpadded.
"""

import time
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from .._extensive.sparsity import sparsity_of
from .._model.game import Game, TwoStageGame
from .._problem.prepare import prepare
from .._reformulate.lifted import lifted_of
from .._runtime.arrays import repeat_last
from .._runtime.compile import cached_jit
from .._runtime.scalars import Count, Flag
from .._solve.options import Options, method_of
from .._solve.solve import solve_quietly
from .gains import Answer, answer_prices, fresh_sample, gains, pad_prices
from .scope import SampledGame
from .validate import solve_reactions, validate, validate_reactions

# A validation needs a `beta`, but only for its upper bound, which a study does not read.
_UNUSED_BETA = 0.5


class Setup(NamedTuple):
    """What all the solves of a study have in common.

    Attributes:
        game: The game.
        x0: The start.
        y0: The start of any second stage.
        options: The keywords for `solve`.
        price_taking: Whether regret is judged against prices.
    """

    game: SampledGame
    x0: PyTree
    y0: PyTree
    options: Options
    price_taking: bool


class Solves(NamedTuple):
    """What a study keeps of its solutions. All arrays have a leading axis of samples.

    Attributes:
        x: The decisions.
        status: The `Status` of the solve.
        iterations: Its iterations.
        newton_steps: Its Newton steps.
    """

    x: PyTree
    status: Int[Array, " samples"]
    iterations: Int[Array, " samples"]
    newton_steps: Int[Array, " samples"]


class Scores(NamedTuple):
    """How the answers fare on the fresh scenarios.

    Attributes:
        costs: Each player's mean cost.
        violation_rate: The fraction of the scenarios that are violated.
        regret: What each player gains by its best response.
    """

    costs: Float[Array, "samples players"]
    violation_rate: Float[Array, " samples"]
    regret: Float[Array, "samples players"]


class BatchResult(NamedTuple):
    """All that a study records of one batch.

    Attributes:
        solves: The answers, and the work that they took.
        scores: How they fare on the fresh scenarios.
        seconds: The time to solve the batch, divided evenly among its samples.
    """

    solves: Solves
    scores: Scores
    seconds: Float[Array, " samples"]


class BatchRunner:
    """Runs the batches of one study, and remembers for which sizes it has compiled the solver."""

    def __init__(self, setup: Setup, *, fresh: PyTree, largest_count: int) -> None:
        self._fresh = fresh
        self._largest_count = largest_count
        self._can_skip_padding = _can_skip_padding(setup, fresh)
        self._compiled_sizes: set[int] = set()
        self._solve = cached_jit(lambda *arguments: _solve_batch(setup, *arguments))
        self._score = cached_jit(lambda *arguments: _score_batch(setup, *arguments))

    def run(self, samples: list[PyTree], count: int, on_compile: Callable[[], None]) -> BatchResult:
        """Solve and judge samples of `count` scenarios. Call `on_compile` before compiling."""
        samples = [repeat_last(sample, self._largest_count) for sample in samples]
        padded = jax.tree.map(lambda *leaves: jnp.stack(leaves), *samples)

        size = self._largest_count if self._can_skip_padding else count
        num_live = np.array(count, np.int32) if self._can_skip_padding else None
        to_solve = jax.block_until_ready(jax.tree.map(lambda a: a[:, :size], padded))

        def solve(*, takes_steps: bool) -> tuple[Solves, PyTree]:
            return jax.block_until_ready(self._solve(to_solve, num_live, np.array(takes_steps)))

        if size not in self._compiled_sizes:  # Compile first, so that it is not timed.
            on_compile()
            solve(takes_steps=False)
            self._compiled_sizes.add(size)
        start = time.perf_counter()
        solves, prices = solve(takes_steps=True)
        seconds = jnp.full(len(samples), (time.perf_counter() - start) / len(samples))

        prices = jax.tree.map(jax.vmap(lambda a: pad_prices(a, self._largest_count)), prices)
        scores = self._score(padded, solves.x, prices, self._fresh)
        return jax.block_until_ready(BatchResult(solves=solves, scores=scores, seconds=seconds))


def _can_skip_padding(setup: Setup, example: PyTree) -> bool:
    """Whether the game is solved by screening. Any other formulation would solve for the padding.

    Screening takes a smooth `Game` that is not solved as a sparse one, under Newton's method.
    """
    if not isinstance(setup.game, Game) or not method_of(setup.options.method).is_newton:
        return False
    problem, _ = prepare(setup.game, example, setup.x0, y=setup.y0)
    lifted = lifted_of(problem.model)
    has_kinks_or_switches = lifted.num_subgradients or lifted.may_jump
    return not has_kinks_or_switches and not sparsity_of(problem).pattern


def _solve_batch(
    setup: Setup, samples: PyTree, num_live: Count | None, takes_steps: Flag
) -> tuple[Solves, PyTree]:
    """Solve stacked samples in one `vmap`. Also give their prices, if the players take prices.

    Args:
        setup: What to solve.
        samples: The scenarios, with a further leading axis of samples.
        num_live: How many of a sample's scenarios are not padding, or `None` if it has none.
        takes_steps: If false, the solver takes no step, so that a call compiles it and no more.
    """
    options = setup.options._replace(num_live=num_live, takes_steps=takes_steps)

    def solve_sample(scenarios: PyTree) -> tuple[Solves, PyTree]:
        solution = solve_quietly(setup.game, scenarios, setup.x0, setup.y0, None, options)
        prices = answer_prices(setup.game, scenarios, solution) if setup.price_taking else None
        summary = Solves(
            x=solution.x,
            status=solution.status,
            iterations=solution.iterations,
            newton_steps=solution.work.newton_steps,
        )
        return summary, prices

    return jax.vmap(solve_sample)(samples)


def _score_batch(setup: Setup, samples: PyTree, x: PyTree, prices: PyTree, fresh: PyTree) -> Scores:
    """Judge the answers `x` and the `prices` of stacked samples, one after another.

    In a game of two stages, the regret is NaN unless every fresh scenario has a reaction.
    """
    game = setup.game

    def score(scenarios: PyTree, x: PyTree, prices: PyTree) -> Scores:
        if isinstance(game, TwoStageGame):
            problem, z = prepare(game, fresh, x, y=setup.y0)
            reactions = solve_reactions(problem, z)
            validation = validate_reactions(problem, z, reactions, _UNUSED_BETA)
            is_regret_known = reactions.success
        else:
            reactions = None
            validation = validate(game, fresh, x)
            is_regret_known = jnp.array(True)
        answer = Answer(scenarios=scenarios, x=x, x0=setup.x0, prices=prices)
        regret = gains(game, answer, fresh_sample(game, fresh, answer, reactions))
        return Scores(
            costs=validation.costs,
            violation_rate=validation.violation_rate,
            regret=jnp.where(is_regret_known, regret, jnp.nan),
        )

    return jax.lax.map(lambda of_sample: score(*of_sample), (samples, x, prices))
