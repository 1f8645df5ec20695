"""Compare scenario counts: solve many samples of each, and judge all on fresh scenarios."""

import time
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from .._judging.sampling import check_count, keys_for
from .._judging.validate import reactions, validate, validate_reaction
from .._lifting.lifted import lifted_of
from .._modelling.crowd import AggregativeGame
from .._modelling.game import Game, TwoStageGame
from .._modelling.scalars import whole_number
from .._problem.prepare import prepare
from .._runtime.arrays import repeat_last
from .._runtime.compile import compiled, is_eager
from .._runtime.summary import Summary
from .._solve.options import Options
from .._solve.solve import quietly
from .._solve.status import SolveWarning, Status
from .._stages.sparsity import sparsity_of
from .regret import gains
from .sample import batch_size, read, refuse_trees

_FRESH = 2000
_KEYWORDS = {"y0", "tol", "max_iterations", "method", "size_limit"}


class Study(Summary):
    """The result of `study`, behind axes of counts and repeats. It prints as a table.

    Attributes:
        costs: Each player's mean on the fresh scenarios, like the `violation_rate`.
        regret: What each player gains by its best response to those. It errs on the high side.
        seconds: A solve's part of its batch's time, without compiling.
    """

    counts: tuple[int, ...] = eqx.field(static=True)
    x: Any
    status: Int[Array, "counts repeats"]
    costs: Float[Array, "counts repeats players"]
    violation_rate: Float[Array, "counts repeats"]
    regret: Float[Array, "counts repeats players"]
    seconds: Float[Array, "counts repeats"]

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
        )
        lines, success = ["".join(f"{title:>13}" for title in titles)], np.asarray(self.success)
        x = np.concatenate(
            [np.reshape(a, (*success.shape, -1)) for a in jax.tree.leaves(self.x)], 2
        )
        figures = (np.sum(self.costs, 2), self.violation_rate, np.max(self.regret, 2), self.seconds)
        for k, (count, solved) in enumerate(zip(self.counts, success, strict=True)):
            means = [np.asarray(a)[k, solved].mean() if solved.any() else np.nan for a in figures]
            spread = x[k, solved].std(0, ddof=1).max() if solved.sum() > 1 else np.nan
            cells = (f"{a:13.{6 if j == 1 else 3}g}" for j, a in enumerate([spread, *means]))
            lines.append(f"{count:13,}{f'{solved.sum()} of {len(solved)}':>13}{''.join(cells)}")
        lines.append("Means of the solved repeats. Spread and regret are the largest entry's.")
        codes, tally = np.unique(np.asarray(self.status)[~success], return_counts=True)
        failed = ", ".join(f"{k} {Status(c).name}" for c, k in zip(codes, tally, strict=True))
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
    keys, y0 = keys_for(sampler, key, (len(counts) + 1, repeats)), keywords.pop("y0", None)

    def draw(key: PRNGKeyArray, count: int) -> PyTree:
        data = read(game, sampler(key, count), x0, y0, "sampler(...)")
        check_count(data, count)
        return data

    others, options = draw(keys[-1, 0], whole_number(fresh, "fresh", 2)), Options(**keywords)
    pads, longest = _can_pad(game, others, x0, y0, options), max(counts)
    size = batch_size(repeats, others, longest)
    solve = compiled(lambda *given: _solve(game, x0, y0, options, *given))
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
                x, status = jax.block_until_ready(solve(data, live, np.array(True)))
                seconds = jnp.full(size, (time.perf_counter() - start) / size)
                found.append(jax.block_until_ready((x, status, *judge(whole, x, others), seconds)))
                bar.set_postfix_str(f"{count:,} scenarios", refresh=False)
                bar.update(size)

    def table(*parts: Array) -> Array:
        return jnp.concatenate(parts).reshape(len(counts), repeats, *parts[0].shape[1:])

    result = Study(counts, *jax.tree.map(table, *found))
    if failed := int((~result.success).sum()):
        message = f"{failed} of {result.status.size} solves failed. Print the study to see how."
        warnings.warn(message, SolveWarning, stacklevel=2)
    return result


def _can_pad(game: Any, data: PyTree, x0: Any, y0: Any, options: Options) -> bool:
    """Only screening can pass over the padding. Other views would solve for it."""
    method = options.method
    if not isinstance(game, Game) or (method and not (method.screening and method.polish)):
        return False
    problem = prepare(game, data, x0, y=y0)[0]
    lifted = lifted_of(problem.model)
    return not (lifted.slopes or lifted.jumps or sparsity_of(problem).pattern)


def _solve(
    game: Any, x0: Any, y0: Any, options: Options, data: PyTree, live: Any, working: Array
) -> tuple[Any, Array]:
    """Unless `working` it takes no step, so that a call can compile it and do no more."""
    most = whole_number(options.max_iterations, "max_iterations", 0)
    options = options._replace(live=live, spent=jnp.where(working, 0, min(most, 2**31 - 1)))

    def one(data: PyTree) -> tuple[Any, Array]:
        solution = quietly(game, data, x0, y0, None, options)
        return solution.x, solution.status

    return jax.vmap(one)(data)


def _judge(game: Any, x0: Any, y0: Any, data: PyTree, x: Any, fresh: PyTree) -> tuple[Array, ...]:
    """The costs, the violation rate and the regret of each answer."""

    def one(own: tuple[PyTree, Any]) -> tuple[Array, ...]:
        (data, x), y, known = own, None, jnp.array(True)
        if isinstance(game, TwoStageGame):
            problem, z = prepare(game, fresh, x, y=y0)
            reaction = reactions(problem, z)
            found, y, known = (
                validate_reaction(problem, z, reaction, 0.5),
                reaction.y,
                reaction.success,
            )
        else:
            found = validate(game, fresh, x)
        regret = jnp.where(known, gains(game, data, x, x0, fresh, y), jnp.nan)
        return found.costs, found.violation_rate, regret

    return jax.lax.map(one, (data, x))
