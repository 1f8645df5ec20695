"""Group rows of data that are alike, and let one row stand for each group."""

import warnings
from typing import Any

import jax
import numpy as np
from jaxtyping import Float, Int, PyTree
from scipy.cluster.vq import kmeans2, vq

from .._runtime.arrays import concrete_or_none
from .fields import is_float

_SWEEPS = 20  # Of Lloyd's method.


def generator_of(key: Any) -> np.random.Generator:
    """One that depends on a JAX key alone."""
    if not isinstance(key, jax.Array):
        raise TypeError(f"key: expected a key such as jax.random.key(0), got {key!r}")
    return np.random.default_rng(np.asarray(jax.random.bits(key, (4,), np.uint32)))


def on_host(data: PyTree, name: str) -> PyTree:
    """As finite NumPy arrays. Keys stay as they are."""

    def known(path: Any, leaf: Any) -> Any:
        where = name + jax.tree_util.keystr(path)
        if isinstance(leaf, jax.core.Tracer):
            raise TypeError(f"{where}: expected concrete numbers, since SciPy clusters them")
        if _is_key(leaf):
            return leaf
        array: Any = concrete_or_none(leaf)
        if is_float(array) and np.isnan(array).any():
            raise ValueError(
                f"{where}: expected numbers, got NaN in row {np.argwhere(np.isnan(array))[0, 0]}"
            )
        return array

    return jax.tree.map_with_path(known, data)


def features_of(data: PyTree) -> Float[np.ndarray, "rows d"]:
    """Each number of a row over its spread. An infinite limit lies beyond all finite ones."""
    leaves = [a.reshape(len(a), -1) for a in jax.tree.leaves(data) if not _is_key(a)]
    rows = len(jax.tree.leaves(data)[0])
    columns = np.hstack([np.zeros((rows, 1)), *leaves]).astype(float)
    finite = np.where(np.isfinite(columns), columns, 0)
    far = 2 * np.abs(finite).max(0) + 1
    columns = np.clip(columns, -far, far)
    columns -= columns[:1]
    return columns / np.where(columns.std(0) > 0, columns.std(0), 1)


def clustered(
    features: Float[np.ndarray, "rows d"],
    weights: Float[np.ndarray, " rows"],
    count: int,
    rng: np.random.Generator,
) -> Int[np.ndarray, " rows"]:
    """Labels from zero for at most `count` groups, by k-means."""
    distinct, labels = np.unique(features, axis=0, return_inverse=True)
    if len(distinct) <= count:
        return labels.ravel()
    drawn = features
    if np.ptp(weights) > 0:  # SciPy has no weights, so it sees each row as often as it is likely.
        marks = (np.arange(4 * len(weights)) + 0.5) / (4 * len(weights)) * weights.sum()
        drawn = features[np.searchsorted(np.cumsum(weights), marks).clip(max=len(weights) - 1)]
        count = min(count, len(np.unique(drawn, axis=0)))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # An empty group is dropped below.
        centres = kmeans2(drawn, count, _SWEEPS, minit="++", seed=rng)[0]
    return np.unique(vq(features, centres)[0], return_inverse=True)[1]


def representatives(
    data: PyTree,
    features: Float[np.ndarray, "rows d"],
    weights: Float[np.ndarray, " rows"],
    labels: Int[np.ndarray, " rows"],
) -> PyTree:
    """Each group's mean. A field that cannot be averaged comes from the row nearest to that."""
    order, mass = np.argsort(labels, stable=True), np.bincount(labels, weights)
    starts = np.searchsorted(labels[order], np.arange(len(mass)))
    sizes = np.bincount(labels)
    shares = np.where(
        mass[labels] > 0, weights / np.where(mass > 0, mass, 1)[labels], 1 / sizes[labels]
    )

    def mean(values: np.ndarray) -> np.ndarray:
        own = shares.reshape(-1, *[1] * (values.ndim - 1))
        return np.add.reduceat((own * np.where(own > 0, values, 0))[order], starts)

    distance = ((features - mean(features)[labels]) ** 2).sum(1)
    nearest = np.lexsort((distance, labels))[starts]

    def stand_in(leaf: Any) -> Any:
        if _is_key(leaf) or not is_float(leaf) or np.isinf(leaf).any():
            return leaf[nearest]
        return (leaf[nearest] + mean(leaf - leaf[nearest][labels])).astype(leaf.dtype)

    return jax.tree.map(stand_in, data)


def _is_key(leaf: Any) -> bool:
    return jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)
