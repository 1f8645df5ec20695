"""Group similar rows of data by k-means, and build one row to represent each cluster.

`reduce_scenarios` clusters scenarios with these functions, and `ScenarioTree.from_paths` clusters
sampled paths, one stage at a time. The data is a pytree of arrays with a leading axis of rows. It
is flattened into a matrix of d *features* for each row, and SciPy's k-means clusters that matrix.
All of this runs in NumPy, so nothing here can be traced.
"""

import warnings

import jax
import numpy as np
from jax.tree_util import KeyPath
from jaxtyping import Float, Int, PRNGKeyArray, PyTree
from scipy.cluster.vq import kmeans2, vq

from .._runtime.arrays import concrete_or_none
from .fields import is_float

# The iterations of Lloyd's method, each of which assigns the rows and then moves the centres.
_KMEANS_ITERATIONS = 20

# SciPy's k-means takes no weights, so weighted rows are resampled, to this many times their number.
_RESAMPLING_FACTOR = 4


def numpy_generator(key: PRNGKeyArray) -> np.random.Generator:
    """A NumPy random generator that is seeded from a JAX key alone."""
    if not isinstance(key, jax.Array):
        raise TypeError(f"key: expected a key such as jax.random.key(0), got {key!r}")
    return np.random.default_rng(np.asarray(jax.random.bits(key, (4,), np.uint32)))


def to_numpy_checked(data: PyTree, name: str) -> PyTree:
    """The data as NumPy arrays, except that a field of random keys stays as it is.

    Traced values and NaN are refused, in a message that calls the data by this `name`.
    """

    def to_numpy(path: KeyPath, leaf: PyTree) -> PyTree:
        where = name + jax.tree_util.keystr(path)
        if isinstance(leaf, jax.core.Tracer):
            raise TypeError(f"{where}: expected concrete numbers, since SciPy clusters them")
        if _holds_random_keys(leaf):
            return leaf
        array: PyTree = concrete_or_none(leaf)
        if is_float(array) and np.isnan(array).any():
            row = np.argwhere(np.isnan(array))[0, 0]
            raise ValueError(f"{where}: expected numbers, got NaN in row {row}")
        return array

    return jax.tree.map_with_path(to_numpy, data)


def standardised_features(data: PyTree) -> Float[np.ndarray, "rows d"]:
    """The data as one matrix, in which each column is divided by its standard deviation.

    So the distance between two rows does not depend on the units of any field. Random keys are left
    out. An infinite entry, such as an absent limit, becomes a finite one beyond all the others.
    """
    leaves = jax.tree.leaves(data)
    blocks = [leaf.reshape(len(leaf), -1) for leaf in leaves if not _holds_random_keys(leaf)]
    zero_column = np.zeros((len(leaves[0]), 1))  # With it, there is always at least one feature.
    columns = np.hstack([zero_column, *blocks]).astype(float)

    largest_finite = np.abs(np.where(np.isfinite(columns), columns, 0)).max(axis=0)
    beyond_finite = 2 * largest_finite + 1
    columns = np.clip(columns, -beyond_finite, beyond_finite)

    columns -= columns[:1]  # A constant column is now zero, so its deviation is exactly zero.
    deviation = columns.std(axis=0)
    return columns / np.where(deviation > 0, deviation, 1)


def assign_clusters(
    features: Float[np.ndarray, "rows d"],
    weights: Float[np.ndarray, " rows"],
    max_clusters: int,
    rng: np.random.Generator,
) -> Int[np.ndarray, " rows"]:
    """The index of each row's cluster, by k-means from a k-means++ start.

    The clusters are numbered from zero, and none is empty. If there are at most `max_clusters`
    distinct rows, each of them is a cluster.
    """
    distinct_rows, distinct_index = np.unique(features, axis=0, return_inverse=True)
    if len(distinct_rows) <= max_clusters:
        return distinct_index.ravel()

    sample = features
    has_unequal_weights = np.ptp(weights) > 0
    if has_unequal_weights:
        sample = features[_resample(weights)]
        max_clusters = min(max_clusters, len(np.unique(sample, axis=0)))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # SciPy warns of empty clusters.
        centres, _ = kmeans2(sample, max_clusters, _KMEANS_ITERATIONS, minit="++", seed=rng)

    nearest_centre, _ = vq(features, centres)
    _, cluster = np.unique(nearest_centre, return_inverse=True)  # This drops the empty ones.
    return cluster


def _resample(weights: Float[np.ndarray, " rows"]) -> Int[np.ndarray, " draws"]:
    """Indices in which each row appears about in proportion to its weight.

    They are the rows at evenly spaced quantiles of the cumulative weight, so nothing is random.
    """
    num_draws = _RESAMPLING_FACTOR * len(weights)
    quantiles = (np.arange(num_draws) + 0.5) / num_draws * weights.sum()
    return np.searchsorted(np.cumsum(weights), quantiles).clip(max=len(weights) - 1)


def cluster_representatives(
    data: PyTree,
    features: Float[np.ndarray, "rows d"],
    weights: Float[np.ndarray, " rows"],
    cluster: Int[np.ndarray, " rows"],
) -> PyTree:
    """Data with one row for each cluster, given the index of each row's `cluster`.

    A floating-point field is the cluster's weighted mean. A field of integers, booleans or random
    keys cannot be averaged, and nor can one with an infinite entry. It is taken from the row whose
    features are nearest to the cluster's mean.
    """
    weight_in_cluster = _normalise_within_clusters(weights, cluster)
    by_cluster = np.argsort(cluster, stable=True)
    cluster_starts = np.searchsorted(cluster[by_cluster], np.arange(cluster.max() + 1))

    def cluster_means(values: np.ndarray) -> np.ndarray:
        row_weights = np.expand_dims(weight_in_cluster, tuple(range(1, values.ndim)))
        terms = row_weights * np.where(row_weights > 0, values, 0)
        return np.add.reduceat(terms[by_cluster], cluster_starts)

    squared_distance = ((features - cluster_means(features)[cluster]) ** 2).sum(axis=1)
    by_cluster_then_distance = np.lexsort((squared_distance, cluster))
    nearest_row = by_cluster_then_distance[cluster_starts]

    def represent(leaf: np.ndarray) -> np.ndarray:
        nearest = leaf[nearest_row]
        if not _can_be_averaged(leaf):
            return nearest
        # Averaging the differences keeps a value exact if the whole cluster has it.
        return (nearest + cluster_means(leaf - nearest[cluster])).astype(leaf.dtype)

    return jax.tree.map(represent, data)


def _normalise_within_clusters(
    weights: Float[np.ndarray, " rows"], cluster: Int[np.ndarray, " rows"]
) -> Float[np.ndarray, " rows"]:
    """Weights that sum to one in each cluster. A cluster with no weight at all gets even ones."""
    cluster_weight = np.bincount(cluster, weights)[cluster]
    cluster_size = np.bincount(cluster)[cluster]
    has_weight = cluster_weight > 0
    return np.where(has_weight, weights / np.where(has_weight, cluster_weight, 1), 1 / cluster_size)


def _can_be_averaged(leaf: np.ndarray) -> bool:
    """Whether a field holds floating-point numbers, of which none is infinite."""
    return not _holds_random_keys(leaf) and is_float(leaf) and not np.isinf(leaf).any()


def _holds_random_keys(leaf: np.ndarray | jax.Array) -> bool:
    return jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)
