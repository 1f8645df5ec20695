"""Compare scenario counts: solve many samples of each, and judge all on fresh scenarios."""

import dataclasses
import functools
import time
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from .._extensive.sparsity import sparsity_of
from .._model.aggregative import AggregativeGame
from .._model.game import Game, TwoStageGame
from .._model.scalars import whole_number
from .._problem.prepare import prepare
from .._problem.problem import Problem
from .._reformulate.lifted import lifted_of
from .._results.status import SolveWarning, Status, tally
from .._runtime.arrays import repeat_last
from .._runtime.compile import compiled, is_eager
from .._runtime.summary import Summary
from .._solve.dispatch import checked_pattern
from .._solve.options import Options, method_of
from .._solve.size import check_entries
from .._solve.solve import solve_quietly
from .gains import Answer, answer_prices, fresh_sample, gains, with_zero_rows
from .pinning import warn_if_pinned
from .prices import check_price_taking
from .sample import batch_size, read, refuse_trees
from .sampling import check_count, check_sample_size, check_sampler_size, keys_for
from .validate import reactions, validate, validate_reaction

_FRESH = 2000
_NUMBERS_PER_SOLVE = 8  # At the least: its key, and one entry for each field of a `Study`.
_KEYWORDS = {"y0", "tol", "max_iterations", "method", "size_limit"}


class Study(Summary):
    """The result of `study`, behind axes of counts and repeats. It prints as a table.

    Attributes:
        costs: Each player's mean on the fresh scenarios, like the `violation_rate`.
        regret: What each player gains by its best response to those. It errs on the high side.
        seconds: A solve's part of its batch's time, without compiling.
        iterations: Those of the solve, and `newton_steps` its Newton steps, as in `Solution`.
    """

    counts: tuple[int, ...] = eqx.field(static=True)
    x: Any
    status: Int[Array, "counts repeats"]
    costs: Float[Array, "counts repeats players"]
    violation_rate: Float[Array, "counts repeats"]
    regret: Float[Array, "counts repeats players"]
    seconds: Float[Array, "counts repeats"]
    iterations: Int[Array, "counts repeats"]
    newton_steps: Int[Array, "counts repeats"]

    @property
    def success(self) -> Bool[Array, "counts repeats"]:
        return self.status == Status.SOLVED.value

    def _key(self) -> Array:
        return self.status[..., 0, 0]

    def _lines(self) -> list[str]:
        titles = (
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
        lines, success = ["".join(f"{title:>13}" for title in titles)], np.asarray(self.success)
        x = np.concatenate(
            [np.reshape(a, (*success.shape, -1)) for a in jax.tree.leaves(self.x)], 2
        )
        figures: tuple[Any, ...] = (
            np.sum(self.costs, 2),
            self.violation_rate,
            np.max(self.regret, 2),
            self.seconds,
            self.iterations,
            self.newton_steps,
        )
        for k, (count, solved) in enumerate(zip(self.counts, success, strict=True)):
            means = [np.asarray(a)[k, solved].mean() if solved.any() else np.nan for a in figures]
            spread = x[k, solved].std(0, ddof=1).max() if solved.sum() > 1 else np.nan
            cells = (f"{a:13.{6 if j == 1 else 3}g}" for j, a in enumerate([spread, *means]))
            lines.append(f"{count:13,}{f'{solved.sum()} of {len(solved)}':>13}{''.join(cells)}")
        lines.append("Means of the solved repeats. Spread and regret are the largest entry's.")
        failed = tally(np.asarray(self.status)[~success])
        return lines + [f"Failed: {failed}."] * bool(failed)


def study(
    game: Game | TwoStageGame | AggregativeGame,
    sampler: Callable[[PRNGKeyArray, int], Any],
    x0: Any,
    counts: Sequence[int] = (10, 100, 1000),
    repeats: int = 20,
    *,
    key: PRNGKeyArray,
    fresh: int = _FRESH,
    progress: bool = True,
    price_taking: bool = False,
    **keywords: Any,
) -> Study:
    """Solve `repeats` samples of each count, and judge each answer on the same fresh scenarios.

    A smooth `Game` compiles one solver for all counts, and any other one for each. A failed solve
    keeps its place, with its status and its best iterate. Not for use inside `jit`.

    Args:
        game: As for `solve`.
        sampler: `sampler(key, count)` returns that many independent scenarios.
        x0: As for `solve`.
        counts: The numbers of scenarios to compare.
        repeats: How many samples of each.
        key: A JAX PRNG key.
        fresh: How many scenarios to judge on.
        progress: Show a progress bar.
        price_taking: Judge the regret against prices, as `regret` does.
        keywords: `y0`, `tol`, `max_iterations`, `method` and `size_limit`, for `solve`.
    """
    refuse_trees(game, "study")
    if not is_eager((game, x0, key)):
        raise TypeError("study: expected a plain call, since it reads the clock")
    if unknown := set(keywords) - _KEYWORDS:
        raise TypeError(
            f"{min(unknown)}: expected one of the keywords {', '.join(sorted(_KEYWORDS))}"
        )
    if np.ndim(counts) != 1 or not len(counts):  # type: ignore[arg-type]
        raise ValueError(f"counts: expected one or more numbers of scenarios, got {counts!r}")
    counts, repeats = (
        tuple(whole_number(c, "counts") for c in counts),
        whole_number(repeats, "repeats"),
    )
    y0, fresh = keywords.pop("y0", None), whole_number(fresh, "fresh", 2)
    options, price_taking = Options(**keywords), check_price_taking(price_taking)
    limit = whole_number(options.size_limit, "size_limit")
    check_entries(
        len(counts) * repeats * _NUMBERS_PER_SOLVE,
        limit=limit,
        what="results",
        given=f"{repeats:,} repeats",
        remedy="Lower repeats",
    )
    keys = keys_for(sampler, key, (len(counts) + 1, repeats))

    def draw(key: PRNGKeyArray, count: int) -> PyTree:
        data = read(game, sampler(key, count), x0, y0, "sampler(...)")
        check_count(data, count)
        return data

    draw_fresh = functools.partial(draw, keys[-1, 0])
    check_sampler_size(draw_fresh, fresh, limit=limit, remedy="Lower fresh")
    others, longest = draw_fresh(fresh), max(counts)
    check_sample_size(others, longest, limit=limit, remedy="Lower the largest of the counts")
    if not isinstance(game, AggregativeGame):  # A crowd has no equalities, and its own size check.
        problem = prepare(game, others, x0, y=y0)[0]
        _check_solve_size(problem, options, longest)
        if not price_taking:
            warn_if_pinned(problem)
    pads = _can_pad(game, others, x0, y0, options)
    size = batch_size(repeats, others, longest)
    solve = compiled(lambda *given: _solve(game, x0, y0, options, price_taking, *given))
    judge = compiled(lambda *given: _judge(game, x0, y0, *given))
    from tqdm.auto import tqdm  # It looks for a notebook when it is imported.

    found, compiled_for = [], set()
    with tqdm(total=len(counts) * repeats, desc="study", disable=not progress) as bar:
        for count, own in zip(counts, keys, strict=False):
            length = longest if pads else count
            for group in own.reshape(-1, size, *own.shape[1:]):
                samples = [repeat_last(draw(key, count), longest) for key in group]
                whole = jax.tree.map(lambda *a: jnp.stack(a), *samples)
                data = jax.block_until_ready(jax.tree.map(lambda a, n=length: a[:, :n], whole))
                live = np.array(count, np.int32) if pads else None
                if length not in compiled_for:
                    bar.set_postfix_str("compiling")
                    jax.block_until_ready(solve(data, live, np.array(False)))
                    compiled_for.add(length)
                start = time.perf_counter()
                x, status, work, prices = jax.block_until_ready(solve(data, live, np.array(True)))
                seconds = jnp.full(size, (time.perf_counter() - start) / size)
                figures = judge(whole, x, _padded(prices, longest), others)
                found.append(jax.block_until_ready((x, status, *figures, seconds, *work)))
                bar.set_postfix_str(f"{count:,} scenarios", refresh=False)
                bar.update(size)

    def table(*parts: Array) -> Array:
        return jnp.concatenate(parts).reshape(len(counts), repeats, *parts[0].shape[1:])

    result = Study(counts, *jax.tree.map(table, *found))
    if failed := int((~result.success).sum()):
        message = f"{failed} of {result.status.size} solves failed. Print the study to see how."
        warnings.warn(message, SolveWarning, stacklevel=2)
    return result


def _check_solve_size(problem: Problem, options: Options, count: int) -> None:
    """Refuse now what `solve` would refuse once this game has `count` scenarios."""
    largest = dataclasses.replace(problem, num_scenarios=count)
    checked_pattern(largest, options.checked(problem.dtype), is_plain=False)


def _can_pad(game: Any, data: PyTree, x0: Any, y0: Any, options: Options) -> bool:
    """Only screening can pass over the padding. Other views would solve for it."""
    if not isinstance(game, Game) or not method_of(options.method).is_newton:
        return False
    problem = prepare(game, data, x0, y=y0)[0]
    lifted = lifted_of(problem.model)
    return not (lifted.num_subgradients or lifted.may_jump or sparsity_of(problem).pattern)


def _solve(
    game: Any,
    x0: Any,
    y0: Any,
    options: Options,
    price_taking: bool,
    data: PyTree,
    live: Any,
    working: Array,
) -> tuple[Any, Array, tuple[Array, Array], Any]:
    """For a batch of samples: the decisions, the status, the work and any prices of each.

    Unless `working` it takes no step, so that a call can compile it and do no more.
    """
    options = options._replace(num_live=live, takes_steps=working)

    def one(data: PyTree) -> tuple[Any, Array, tuple[Array, Array], Any]:
        solution = solve_quietly(game, data, x0, y0, None, options)
        prices = answer_prices(game, data, solution) if price_taking else None
        work = solution.iterations, solution.work.newton_steps
        return solution.x, solution.status, work, prices

    return jax.vmap(one)(data)


def _padded(prices: PyTree, length: int) -> PyTree:
    """A batch of prices for samples that are padded to this length."""
    return jax.tree.map(jax.vmap(lambda own: with_zero_rows(own, length)), prices)


def _judge(
    game: Any, x0: Any, y0: Any, data: PyTree, x: Any, prices: Any, fresh: PyTree
) -> tuple[Array, ...]:
    """The costs, the violation rate and the regret of each answer."""

    def one(own: tuple[PyTree, Any, Any]) -> tuple[Array, ...]:
        data, x, prices = own
        answer = Answer(scenarios=data, x=x, x0=x0, prices=prices)
        reaction, is_known = None, jnp.array(True)
        if isinstance(game, TwoStageGame):
            problem, z = prepare(game, fresh, x, y=y0)
            reaction = reactions(problem, z)
            found, is_known = validate_reaction(problem, z, reaction, 0.5), reaction.success
        else:
            found = validate(game, fresh, x)
        regret = gains(game, answer, fresh_sample(game, fresh, answer, reaction))
        return found.costs, found.violation_rate, jnp.where(is_known, regret, jnp.nan)

    return jax.lax.map(one, (data, x, prices))
