"""Find a large game's pattern, and decide from it whether the sparse back end is the faster."""

import dataclasses
import hashlib
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._kkt.pattern import Pattern
from .._kkt.tiles import ByStage
from .._problem.problem import Problem
from .._reformulate.lifted import TwoStageProblem, lift, lifted_of
from .._reformulate.stages import stage_indices
from .._runtime.arrays import concrete_or_none
from .._runtime.cache import LruCache
from .._runtime.compile import package_settings
from .._runtime.control import varying_axes
from .._tracing.dependence import as_matrix, input_sets
from .colours import colours_of
from .terms import terms_at

_LARGE = ByStage(600, 100)  # With fewer variables in each stage, no pattern is looked for.
MOST_VARIABLES = 50_000  # Of one scenario. The search takes memory in proportion to their square.
_DENSE = 0.2  # A matrix with more of its entries is.
_MOST_ENTRIES = 20_000_000  # Of one scenario's pattern. Ordering it takes 100 bytes for each.
# Seconds, roughly: a multiplication in LAPACK, in a block, and in SuperLU; and an entry there.
_LAPACK, _BLOCK, _SUPERLU, _ENTRY = 1e-10, 5e-10, 1e-9, 2e-7


class Sparsity(NamedTuple):
    """A game's pattern, or `None` if it is to be taken as dense.

    Attributes:
        entries: Those of the factors, or of the products that give the matrix if they are more.
    """

    pattern: Pattern | None = None
    entries: float = 0


_FOUND: LruCache[Sparsity] = LruCache(16)


def sparsity_of(problem: Problem) -> Sparsity:
    """The zeros and the indices in the functions' constants count, unless they are traced."""
    lifted, later = lifted_of(problem.model), problem.model.structure.is_recourse
    large = (~later).sum() >= _LARGE.x or later.sum() >= _LARGE.y
    if (
        not large
        or len(later) > MOST_VARIABLES
        or lifted.subgradient_offsets[-1]
        or varying_axes(problem)
    ):
        return Sparsity()
    arrays = [_plain(own) for own in problem.model.numbers.arrays]
    digests = tuple(None if a is None else hashlib.sha256(a.tobytes()).digest() for a in arrays)
    key = (lifted, problem.num_scenarios, problem.model.shares is None, digests)
    return _FOUND.get_or_make(key, lambda: _sparsity(lift(problem), arrays))


def _plain(array: Any) -> np.ndarray | None:
    return (
        None if jax.dtypes.issubdtype(array.dtype, jax.dtypes.extended) else concrete_or_none(array)
    )


def _sparsity(problem: TwoStageProblem, arrays: list[np.ndarray | None]) -> Sparsity:
    (n, k), m, count = (
        map(len, stage_indices(problem)),
        problem.num_constraints,
        problem.num_scenarios,
    )

    def conditions(z: Array, multipliers: Array, problem: TwoStageProblem) -> Array:
        (numbers, risks), theta = problem.model.numbers, jax.tree.map(lambda a: a[0], problem.data)
        pairs = zip(arrays, numbers.arrays, strict=True)
        numbers = numbers._replace(arrays=tuple(b if a is None else a for a, b in pairs))
        model = dataclasses.replace(problem.model, numbers=(numbers, risks))
        given = (ByStage(z[:n], z[n:]), multipliers, jnp.ones((), z.dtype), theta, True)
        terms = terms_at(dataclasses.replace(problem, model=model), *given)
        return jnp.concatenate([*terms.stationarity, terms.rows])

    forms = [jax.ShapeDtypeStruct((size,), problem.dtype) for size in (n + k, m)]
    with package_settings():
        blank = eqx.filter_eval_shape(lambda own: own, problem)
        sets = input_sets(conditions, *forms, blank, indexed=True)
    if sum(bits.bit_count() for bits in sets) > min(_DENSE * (n + k) * (n + k + m), _MOST_ENTRIES):
        return Sparsity()
    columns = as_matrix(sets, n + k)
    pattern = Pattern(columns, (n, k, m))
    entries, multiplications = pattern.factor_size(count)
    if _SUPERLU * multiplications + _ENTRY * entries > _dense_seconds(problem, pattern):
        return Sparsity()
    products = colours_of(pattern).products * problem.outputs_per_scenario
    return Sparsity(pattern, max(2 * entries, 2 * count * columns.nnz, products))


def _dense_seconds(problem: TwoStageProblem, pattern: Pattern) -> float:
    """For a Newton step. Screening takes a few rounds, on a matrix of twice as many unknowns."""
    (n, k, m), parts = pattern.sizes, pattern.parts
    if not k:
        return _LAPACK * (2 * n) ** 3
    own, rows = (np.bincount(a, minlength=len(parts)).astype(float) for a in (parts[:k], parts[k:]))
    block = own**2 @ (own + rows + 2 * n)
    return _BLOCK * (
        n**3 + problem.num_scenarios * block
    ) + _LAPACK * problem.num_scenarios * n**2 * (k + m)
