"""Read and check samples of scenarios, and the samplers and keys that they are drawn with.

`certify` and `study` draw scenarios themselves, by calling the user's `sampler(key, count)`. They
check here that a sample will fit in memory before they draw it. `study` and `standard_errors` solve
many samples, and ask here how many to solve at once.
"""

from collections.abc import Callable

import jax
from jaxtyping import PRNGKeyArray, PyTree

from .._model.aggregative import AggregativeGame
from .._model.arguments import check_arguments, count_scenarios
from .._reformulate.aggregative_problem import AggregativeProblem
from .._solve.size import check_entries
from .scope import SampledGame

# A user's function of a key and a count, which returns that many independent scenarios.
Sampler = Callable[[PRNGKeyArray, int], PyTree]

# A sample of up to this many scenarios is simply drawn. For a larger one, a trial sample is drawn
# first, to see how large a scenario is.
_SMALL_SAMPLE = 10_000
_TRIAL_SAMPLE = 100

# The most entries in all the samples that one `vmap` solves at once. It limits the memory.
_MOST_BATCH_ENTRIES = 2**22


def read_scenarios(
    game: SampledGame, scenarios: PyTree, x0: PyTree, y0: PyTree, name: str
) -> PyTree:
    """The user's scenarios as the arrays that `solve` would hold. Messages call them `name`."""
    if isinstance(game, AggregativeGame):
        return AggregativeProblem.of(game, scenarios, x0, None, name).scenarios
    return check_arguments(game, scenarios, x0, scenarios_name=name, y=y0).scenarios


def checked_count(scenarios: PyTree, name: str, *, least: int) -> int:
    """The number of scenarios, which must be at least `least`. Here `None` has no scenarios."""
    count = 0 if scenarios is None else count_scenarios(scenarios)
    if count < least:
        raise ValueError(f"{name}: expected at least {least} scenarios, got {count}")
    return count


def split_key(key: PRNGKeyArray, shape: int | tuple[int, ...]) -> PRNGKeyArray:
    """`jax.random.split`, with an error that names the argument if it is not a single key."""
    try:
        return jax.random.split(key, shape)
    except (TypeError, ValueError) as error:
        raise TypeError(f"key: expected one key, such as jax.random.key(0), got {key!r}") from error


def check_sampler(sampler: object) -> None:
    """Refuse a sampler that is not a function, such as the scenarios themselves."""
    if not callable(sampler):
        raise TypeError(
            f"sampler: expected a function of (key, count), got {type(sampler).__name__}"
        )


def check_drawn_count(scenarios: PyTree, count: int) -> None:
    """Refuse a sampler's result unless it has the `count` scenarios that were asked for."""
    if scenarios is None or count_scenarios(scenarios) != count:
        raise ValueError(f"sampler: expected {count} scenarios, got {count_scenarios(scenarios)}")


def check_sample_size(example: PyTree, count: int, *, limit: int, remedy: str) -> None:
    """Refuse `count` scenarios like those of `example`, if they have over `limit` entries.

    The `limit` is the user's `size_limit`, and the message suggests the `remedy`.
    """
    check_entries(
        count * _entries_per_scenario(example),
        limit=limit,
        what="a sample",
        given=f"{count:,} scenarios",
        remedy=remedy,
    )


def check_sampler_size(
    draw: Callable[[int], PyTree], count: int, *, limit: int, remedy: str
) -> None:
    """Refuse to call `draw(count)` if a small trial shows that it has over `limit` entries."""
    if count > _SMALL_SAMPLE:
        check_sample_size(draw(_TRIAL_SAMPLE), count, limit=limit, remedy=remedy)


def samples_per_batch(num_samples: int, example: PyTree, count: int) -> int:
    """How many samples to solve at once, if each has `count` scenarios like those of `example`.

    It is the most that fit in `_MOST_BATCH_ENTRIES`, and at least one. It also divides
    `num_samples`, so that all batches have one shape and need only one compiled program.
    """
    most_that_fit = max(_MOST_BATCH_ENTRIES // (count * _entries_per_scenario(example)), 1)
    sizes = range(1, min(most_that_fit, num_samples) + 1)
    return max(size for size in sizes if num_samples % size == 0)


def _entries_per_scenario(scenarios: PyTree) -> int:
    return sum(leaf.size // len(leaf) for leaf in jax.tree.leaves(scenarios))
