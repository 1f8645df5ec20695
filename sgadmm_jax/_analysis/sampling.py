"""Checks on a user's sampler and key, for `certify` and `study`, which draw their own scenarios."""

from collections.abc import Callable
from typing import Any

import jax
from jaxtyping import PRNGKeyArray, PyTree

from .._model.arguments import count_scenarios
from .._solve.size import check_entries

# A sample of up to this many scenarios is simply drawn. For a larger one, a few scenarios are
# drawn first to see how large each is.
_SMALL_SAMPLE = 10_000
_TRIAL_SAMPLE = 100


def split_key(key: Any, shape: Any) -> PRNGKeyArray:
    try:
        return jax.random.split(key, shape)
    except (TypeError, ValueError) as error:
        raise TypeError(f"key: expected one key, such as jax.random.key(0), got {key!r}") from error


def keys_for(sampler: Any, key: Any, shape: Any) -> PRNGKeyArray:
    if not callable(sampler):
        raise TypeError(
            f"sampler: expected a function of (key, count), got {type(sampler).__name__}"
        )
    return split_key(key, shape)


def check_count(scenarios: PyTree, count: int) -> None:
    if scenarios is None or count_scenarios(scenarios) != count:
        raise ValueError(f"sampler: expected {count} scenarios, got {count_scenarios(scenarios)}")


def check_sample_size(example: PyTree, count: int, *, limit: int, remedy: str) -> None:
    """Refuse to draw `count` scenarios like those of the `example`, if they pass `size_limit`."""
    numbers = sum(leaf.size // len(leaf) for leaf in jax.tree.leaves(example))
    given = f"{count:,} scenarios"
    check_entries(count * numbers, limit=limit, what="a sample", given=given, remedy=remedy)


def check_sampler_size(
    draw: Callable[[int], PyTree], count: int, *, limit: int, remedy: str
) -> None:
    """Refuse to call `draw(count)` if a small trial shows that its result passes `size_limit`."""
    if count > _SMALL_SAMPLE:
        check_sample_size(draw(_TRIAL_SAMPLE), count, limit=limit, remedy=remedy)
