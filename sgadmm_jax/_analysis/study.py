"""`study`: compare numbers of scenarios, by solving many samples of each.

A *count* is a number of scenarios, and a *repeat* is one sample of that size. Every answer is
judged on the same *fresh* scenarios, which stand in for the true distribution. This module checks
the arguments, draws the samples and tabulates the results. `study_batches` solves and judges them.
"""

import dataclasses
import functools
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from .._model.aggregative import AggregativeGame
from .._model.game import Game, TwoStageGame
from .._model.scalars import whole_number
from .._problem.prepare import prepare
from .._results.status import SolveWarning, Status, tally
from .._runtime.compile import is_eager
from .._runtime.summary import Summary
from .._solve.dispatch import checked_pattern
from .._solve.options import Options
from .._solve.size import check_entries
from .pinning import warn_if_pinned
from .prices import check_price_taking
from .sampling import (
    Sampler,
    check_drawn_count,
    check_sample_size,
    check_sampler,
    check_sampler_size,
    read_scenarios,
    samples_per_batch,
    split_key,
)
from .scope import refuse_trees
from .study_batches import BatchResult, BatchRunner, Setup

_SOLVE_KEYWORDS = {"y0", "tol", "max_iterations", "method", "size_limit"}

# A repeat needs at least this many array entries, for its key and its fields of a `Study`.
_ENTRIES_PER_REPEAT = 8

_COLUMN_WIDTH = 13
_COLUMN_TITLES = (
    "scenarios",
    "solved",
    "spread of x",
    "total cost",
    "violations",
    "regret",
    "seconds",
    "iterations",
    "Newton steps",
)


class Study(Summary):
    """The result of `study`, which prints as a table.

    Every array has two leading axes, for the counts and the repeats.

    Attributes:
        counts: The numbers of scenarios that were compared.
        x: The decisions that each solve found.
        status: The `Status` of each solve.
        costs: Each player's mean cost on the fresh scenarios.
        violation_rate: The fraction of the fresh scenarios that are violated.
        regret: What each player gains by its best response to the fresh scenarios. It errs on the
            high side.
        seconds: The time of a solve, without compiling. Several are solved at once, and each gets
            an equal part of their time.
        iterations: The iterations of each solve, as in `Solution`.
        newton_steps: The Newton steps of each solve, as in `Solution.work`.
    """

    counts: tuple[int, ...] = eqx.field(static=True)
    x: PyTree
    status: Int[Array, "counts repeats"]
    costs: Float[Array, "counts repeats players"]
    violation_rate: Float[Array, "counts repeats"]
    regret: Float[Array, "counts repeats players"]
    seconds: Float[Array, "counts repeats"]
    iterations: Int[Array, "counts repeats"]
    newton_steps: Int[Array, "counts repeats"]

    @property
    def success(self) -> Bool[Array, "counts repeats"]:
        """Whether each solve ended as `SOLVED`."""
        return self.status == Status.SOLVED.value

    def _representative_leaf(self) -> Array:
        return self.status[..., 0, 0]

    def _lines(self) -> list[str]:
        table = [_COLUMN_TITLES, *map(self._cells, range(len(self.counts)))]
        lines = ["".join(cell.rjust(_COLUMN_WIDTH) for cell in cells) for cells in table]
        lines.append("Means of the solved repeats. Spread and regret are the largest entry's.")
        failures = tally(np.asarray(self.status)[~np.asarray(self.success)])
        if failures:
            lines.append(f"Failed: {failures}.")
        return lines

    def _cells(self, index: int) -> tuple[str, ...]:
        """The table's line for the count at this index, in the order of `_COLUMN_TITLES`."""
        success = np.asarray(self.success)
        is_solved = success[index]

        def mean(values: Array | np.ndarray) -> float:
            return np.asarray(values)[index, is_solved].mean() if is_solved.any() else np.nan

        leaves = [np.reshape(leaf, (*success.shape, -1)) for leaf in jax.tree.leaves(self.x)]
        solved_x = np.concatenate(leaves, axis=2)[index, is_solved]
        spread = solved_x.std(0, ddof=1).max() if len(solved_x) > 1 else np.nan
        return (
            f"{self.counts[index]:,}",
            f"{is_solved.sum()} of {len(is_solved)}",
            f"{spread:.3g}",
            f"{mean(self.costs.sum(2)):.6g}",
            f"{mean(self.violation_rate):.3g}",
            f"{mean(self.regret.max(2)):.3g}",
            f"{mean(self.seconds):.3g}",
            f"{mean(self.iterations):.3g}",
            f"{mean(self.newton_steps):.3g}",
        )


def study(
    game: Game | TwoStageGame | AggregativeGame,
    sampler: Sampler,
    x0: PyTree,
    counts: Sequence[int] = (10, 100, 1000),
    repeats: int = 20,
    *,
    key: PRNGKeyArray,
    fresh: int = 2000,
    progress: bool = True,
    price_taking: bool = False,
    **keywords: Any,
) -> Study:
    """Solve `repeats` samples of each count, and judge each answer on the same fresh scenarios.

    This shows how the spread of x, the costs, the violation rate and the regret change with the
    number of scenarios. A failed solve keeps its place, with its status and its best iterate, and
    issues a `SolveWarning`.

    A smooth `Game` compiles one solver for all counts. Any other game compiles one for each count.
    Not for use inside `jit`.

    Args:
        game: The game.
        sampler: `sampler(key, count)` returns that many independent scenarios.
        x0: The start, as for `solve`.
        counts: The numbers of scenarios to compare.
        repeats: How many samples to solve for each count.
        key: A JAX PRNG key.
        fresh: How many scenarios to judge on. For a count above this, the regret mostly shows the
            fresh sample's own error.
        progress: Show a progress bar.
        price_taking: Judge the regret against prices, as `regret` does.
        keywords: `y0`, `tol`, `max_iterations`, `method` and `size_limit`, for `solve`.

    Returns:
        The results of every solve. Print them for a table, or draw them with `plot.study`.
    """
    refuse_trees(game, "study")
    if not is_eager((game, x0, key)):
        raise TypeError("study: expected a plain call, since it reads the clock")
    _check_keywords(keywords)
    counts = _checked_counts(counts)
    repeats = whole_number(repeats, "repeats")
    num_fresh = whole_number(fresh, "fresh", least=2)
    y0 = keywords.pop("y0", None)
    setup = Setup(
        game=game,
        x0=x0,
        y0=y0,
        options=Options(**keywords),
        price_taking=check_price_taking(price_taking),
    )
    limit = whole_number(setup.options.size_limit, "size_limit")
    check_entries(
        len(counts) * repeats * _ENTRIES_PER_REPEAT,
        limit=limit,
        what="results",
        given=f"{repeats:,} repeats",
        remedy="Lower repeats",
    )
    check_sampler(sampler)
    keys = split_key(key, (len(counts) + 1, repeats))  # The extra ones are for the fresh sample.

    def draw(key: PRNGKeyArray, count: int) -> PyTree:
        scenarios = read_scenarios(game, sampler(key, count), x0, y0, "sampler(...)")
        check_drawn_count(scenarios, count)
        return scenarios

    draw_fresh = functools.partial(draw, keys[-1, 0])
    check_sampler_size(draw_fresh, num_fresh, limit=limit, remedy="Lower fresh")
    fresh_data = draw_fresh(num_fresh)
    check_sample_size(
        fresh_data, max(counts), limit=limit, remedy="Lower the largest of the counts"
    )
    _check_game(setup, fresh_data, max(counts))

    batches = _run_batches(setup, draw, counts, keys[:-1], fresh=fresh_data, progress=progress)
    result = _tabulate(batches, counts, repeats)
    num_failed = int((~result.success).sum())
    if num_failed:
        message = f"{num_failed} of {result.status.size} solves failed. Print the study to see how."
        warnings.warn(message, SolveWarning, stacklevel=2)
    return result


def _check_keywords(keywords: dict[str, Any]) -> None:
    """Refuse any keyword that a study cannot pass on to `solve`."""
    unknown = set(keywords) - _SOLVE_KEYWORDS
    if unknown:
        known = ", ".join(sorted(_SOLVE_KEYWORDS))
        raise TypeError(f"{min(unknown)}: expected one of the keywords {known}")


def _checked_counts(counts: Sequence[int]) -> tuple[int, ...]:
    """The argument `counts`, as one or more positive Python integers."""
    if np.ndim(counts) != 1 or not len(counts):  # type: ignore[arg-type]
        raise ValueError(f"counts: expected one or more numbers of scenarios, got {counts!r}")
    return tuple(whole_number(count, "counts") for count in counts)


def _check_game(setup: Setup, example: PyTree, largest_count: int) -> None:
    """Refuse now a game that `solve` would find too large at the largest count.

    Also warn if a shared equality makes the regret meaningless. An aggregative game is passed over,
    since it has no equalities, and its size is checked elsewhere.
    """
    if isinstance(setup.game, AggregativeGame):
        return
    problem, _ = prepare(setup.game, example, setup.x0, y=setup.y0)
    largest = dataclasses.replace(problem, num_scenarios=largest_count)
    checked_pattern(largest, setup.options.checked(problem.dtype), is_plain=False)
    if not setup.price_taking:
        warn_if_pinned(problem)


def _run_batches(
    setup: Setup,
    draw: Callable[[PRNGKeyArray, int], PyTree],
    counts: tuple[int, ...],
    keys: PRNGKeyArray,
    *,
    fresh: PyTree,
    progress: bool,
) -> list[BatchResult]:
    """Draw, solve and judge one sample for each key. The keys' axes are counts and repeats."""
    from tqdm.auto import tqdm  # It looks for a notebook when it is imported.

    repeats = keys.shape[1]
    runner = BatchRunner(setup, fresh=fresh, largest_count=max(counts))
    batch_size = samples_per_batch(repeats, fresh, max(counts))
    batches = []
    with tqdm(total=len(counts) * repeats, desc="study", disable=not progress) as bar:
        show_compiling = functools.partial(bar.set_postfix_str, "compiling")
        for count, count_keys in zip(counts, keys, strict=True):
            # A raw key has an axis of its own, which must be kept.
            for batch_keys in count_keys.reshape(-1, batch_size, *count_keys.shape[1:]):
                samples = [draw(key, count) for key in batch_keys]
                batches.append(runner.run(samples, count, on_compile=show_compiling))
                bar.set_postfix_str(f"{count:,} scenarios", refresh=False)
                bar.update(batch_size)
    return batches


def _tabulate(batches: list[BatchResult], counts: tuple[int, ...], repeats: int) -> Study:
    """Join the batches, which are in the order of the counts, into axes of counts and repeats."""

    def join(*parts: Array) -> Array:
        return jnp.concatenate(parts).reshape(len(counts), repeats, *parts[0].shape[1:])

    table: BatchResult = jax.tree.map(join, *batches)
    return Study(
        counts=counts,
        x=table.solves.x,
        status=table.solves.status,
        costs=table.scores.costs,
        violation_rate=table.scores.violation_rate,
        regret=table.scores.regret,
        seconds=table.seconds,
        iterations=table.solves.iterations,
        newton_steps=table.solves.newton_steps,
    )
