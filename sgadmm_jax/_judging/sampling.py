"""Checks on a user's sampler and key."""

from typing import Any

import jax
from jaxtyping import PRNGKeyArray, PyTree

from .._modelling.arguments import count_of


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
    if scenarios is None or count_of(scenarios) != count:
        raise ValueError(f"sampler: expected {count} scenarios, got {count_of(scenarios)}")
