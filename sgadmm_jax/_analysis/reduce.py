"""`reduce_scenarios`: a few weighted scenarios that stand for many.

This module reads the user's arguments. The clustering, by k-means, is in `_model.clusters`.
"""

import numpy as np
from jaxtyping import Float, PRNGKeyArray, PyTree

from .._model.arguments import count_scenarios, read_weights
from .._model.clusters import (
    assign_clusters,
    cluster_representatives,
    numpy_generator,
    standardised_features,
    to_numpy_checked,
)
from .._model.data import Reader
from .._model.scalars import whole_number
from .._model.tree import ScenarioTree


def reduce_scenarios(
    scenarios: PyTree, count: int, *, key: PRNGKeyArray, weights: PyTree = None
) -> tuple[PyTree, Float[np.ndarray, " count"]]:
    """Replace many scenarios by at most `count`, each with a probability.

    The scenarios are clustered by k-means, with each number divided by its standard deviation. A
    new scenario is the mean of a cluster, and has that cluster's probability. A field of integers,
    booleans or infinite limits is taken from the scenario nearest to the mean.

    This keeps the mean of every other field, and so the mean of a cost that is affine in them. It
    loses the spread within each cluster, so any other cost changes, and the equilibrium may move
    far. The extremes that bind constraints and fill tails are lost too. Check the answer on all
    the scenarios: `verify` shows what each player could gain, and `validate` what is violated.

    Not for use inside `jit`.

    Args:
        scenarios: The scenarios, as for `solve`.
        count: How many to keep. There are fewer if too few differ.
        key: A JAX PRNG key, for the clustering.
        weights: The scenarios' probabilities, as for `solve`. By default they are equal.

    Returns:
        The new scenarios, and their probabilities to pass to `solve` as `weights`.
    """
    if isinstance(scenarios, ScenarioTree):
        raise TypeError(
            "scenarios: expected data with a row for each scenario, got a ScenarioTree, whose "
            "nodes are not independent. Build a smaller one with ScenarioTree.from_paths."
        )
    count = whole_number(count, "count")
    rng = numpy_generator(key)
    reader = Reader()
    data = to_numpy_checked(reader.read_table(scenarios, "scenarios"), "scenarios")
    num_scenarios = count_scenarios(data)
    if count > num_scenarios:
        raise ValueError(f"count: expected at most the {num_scenarios} scenarios, got {count}")
    if weights is None:
        weights = np.ones(num_scenarios)
    else:
        weights = read_weights(weights, reader, num_scenarios, np.dtype(float))
        weights = to_numpy_checked(weights, "weights")

    features = standardised_features(data)
    cluster_of_scenario = assign_clusters(features, weights, count, rng)
    reduced = cluster_representatives(data, features, weights, cluster_of_scenario)
    probabilities = np.bincount(cluster_of_scenario, weights) / weights.sum()
    return reduced, probabilities
