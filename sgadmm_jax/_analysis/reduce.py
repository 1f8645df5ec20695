"""A few weighted scenarios that stand for many."""

from typing import Any

import numpy as np
from jaxtyping import Float, PRNGKeyArray, PyTree

from .._model.arguments import checked_weights, count_scenarios
from .._model.clusters import clustered, features_of, generator_of, on_host, representatives
from .._model.data import Reader
from .._model.scalars import whole_number
from .._model.tree import ScenarioTree


def reduce_scenarios(
    scenarios: Any, count: int, *, key: PRNGKeyArray, weights: Any = None
) -> tuple[PyTree, Float[np.ndarray, " count"]]:
    """At most `count` scenarios and their probabilities, for `solve(..., weights=)`.

    They are the means of k-means clusters, with each number scaled by its spread. A field of
    integers, booleans or infinite limits is that of the scenario nearest to the mean.

    This keeps the mean of every other field, and so the mean of a cost that is affine in them. It
    loses the spread within each cluster, so any other cost changes, and the equilibrium may move
    far. The extremes that bind constraints and fill tails are lost too. Check the answer on all
    the scenarios: `verify` shows what each player could gain, and `validate` what is violated.

    Args:
        scenarios: As for `solve`.
        count: How many to keep. There are fewer if too few differ.
        key: For the clustering.
        weights: As for `solve`.
    """
    if isinstance(scenarios, ScenarioTree):
        raise TypeError(
            "scenarios: expected data with a row for each scenario, got a ScenarioTree, whose "
            "nodes are not independent. Build a smaller one with ScenarioTree.from_paths."
        )
    count, reader, rng = whole_number(count, "count"), Reader(), generator_of(key)
    data = reader.read_table(scenarios, "scenarios")
    data, rows = on_host(data, "scenarios"), count_scenarios(data)
    if count > rows:
        raise ValueError(f"count: expected at most the {rows} scenarios, got {count}")
    chances = np.ones(rows)
    if weights is not None:
        chances = on_host(checked_weights(weights, reader, rows, np.dtype(float)), "weights")
    features = features_of(data)
    labels = clustered(features, chances, count, rng)
    return representatives(data, features, chances, labels), np.bincount(
        labels, chances
    ) / chances.sum()
