"""Find a large game's sparsity pattern, and decide whether the sparse back end is the faster.

`_solve.dispatch` calls `sparsity_of` before a solve is traced. The pattern is that of one
scenario's Jacobian, in its n first-stage variables x and its k second-stage variables y, with m
constraints. The *sparse back end* factorises the KKT matrix with SuperLU, and the others use dense
matrices. The choice rests on a rough count of the work in one Newton step by each.
"""

import dataclasses
import hashlib
from typing import NamedTuple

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
from .block_functions import evaluate_block
from .colouring import colouring_of

_LARGE = ByStage(x=600, y=100)  # With fewer variables in each stage, no pattern is looked for.
# The most variables of one scenario. The search takes memory in proportion to their square.
MOST_VARIABLES = 50_000
_MOST_DENSITY = 0.2  # A matrix with a larger part of nonzero entries counts as dense.
# The most entries in one scenario's pattern. Ordering it takes 100 bytes for each.
_MOST_ENTRIES = 20_000_000

# Rough times in seconds, for one multiplication or one entry of the factors. Only their ratios
# matter.
_LAPACK_MULTIPLICATION = 1e-10
_BLOCK_MULTIPLICATION = 5e-10
_SUPERLU_MULTIPLICATION = 1e-9
_SUPERLU_ENTRY = 2e-7


class Sparsity(NamedTuple):
    """Whether a game is to be solved as a sparse one.

    Attributes:
        pattern: Its pattern, or `None` if it is to be taken as dense.
        entries: An estimate of the numbers to store, for the limit on a solve's size. It counts the
            factors, the matrix, or the products that give the matrix, whichever take most.
    """

    pattern: Pattern | None = None
    entries: float = 0


_KNOWN: LruCache[Sparsity] = LruCache(16)


def sparsity_of(problem: Problem) -> Sparsity:
    """The game's pattern, if it is large and would be solved faster by that.

    The zeros and the indices in the functions' constant arrays count, unless they are traced. So
    the result is cached on the contents of those arrays.

    A game is always taken as dense if the user's functions have kinks, or inside a `shard_map`.
    """
    lifted, is_recourse = lifted_of(problem.model), problem.model.structure.is_recourse
    is_large = (~is_recourse).sum() >= _LARGE.x or is_recourse.sum() >= _LARGE.y
    is_worth_searching = is_large and len(is_recourse) <= MOST_VARIABLES
    has_kinks = lifted.subgradient_offsets[-1] > 0
    is_inside_shard_map = bool(varying_axes(problem))
    needs_dense_matrices = has_kinks or is_inside_shard_map
    if not is_worth_searching or needs_dense_matrices:
        return Sparsity()

    constants = [_known_contents(array) for array in problem.model.numbers.arrays]
    digests = tuple(
        None if array is None else hashlib.sha256(array.tobytes()).digest() for array in constants
    )
    key = (lifted, problem.num_scenarios, problem.model.shares is None, digests)
    return _KNOWN.get_or_make(key, lambda: _decide(lift(problem), constants))


def _known_contents(array: Array | np.ndarray) -> np.ndarray | None:
    """The array in NumPy, or `None` if it is traced or holds random keys."""
    if jax.dtypes.issubdtype(array.dtype, jax.dtypes.extended):
        return None
    return concrete_or_none(array)


def _decide(problem: TwoStageProblem, constants: list[np.ndarray | None]) -> Sparsity:
    """Find the pattern, and give it up if it is too full or its factors too slow."""
    n, k = map(len, stage_indices(problem))
    m, count = problem.num_constraints, problem.num_scenarios
    sets = _variables_of_equations(problem, constants)
    num_entries = sum(variables.bit_count() for variables in sets)
    if num_entries > min(_MOST_DENSITY * (n + k) * (n + k + m), _MOST_ENTRIES):
        return Sparsity()

    pattern = Pattern(as_matrix(sets, n + k), (n, k, m))
    factor_entries, multiplications = pattern.factor_size(count)
    sparse_seconds = _SUPERLU_MULTIPLICATION * multiplications + _SUPERLU_ENTRY * factor_entries
    if sparse_seconds > _dense_seconds(pattern, count):
        return Sparsity()
    products = colouring_of(pattern).num_products * problem.outputs_per_scenario
    entries = max(2 * factor_entries, 2 * count * pattern.columns.nnz, products)
    return Sparsity(pattern=pattern, entries=entries)


def _variables_of_equations(
    problem: TwoStageProblem, constants: list[np.ndarray | None]
) -> list[int]:
    """The variables that each of a scenario's equations reads, as the bits of an integer."""
    n, k = map(len, stage_indices(problem))

    def equations(z: Array, multipliers: Array, problem: TwoStageProblem) -> Array:
        """All of this `problem` is traced, so the known `constants` are put back into it."""
        numbers, risks = problem.model.numbers
        pairs = zip(constants, numbers.arrays, strict=True)
        arrays = tuple(traced if known is None else known for known, traced in pairs)
        model = dataclasses.replace(problem.model, numbers=(numbers._replace(arrays=arrays), risks))
        values = evaluate_block(
            dataclasses.replace(problem, model=model),
            ByStage(x=z[:n], y=z[n:]),
            multipliers,
            jax.tree.map(lambda field: field[0], problem.data),
            cost_weight=jnp.ones((), z.dtype),
            shares_multipliers=True,
        )
        return values.equations()

    variables = jax.ShapeDtypeStruct((n + k,), problem.dtype)
    multipliers = jax.ShapeDtypeStruct((problem.num_constraints,), problem.dtype)
    with package_settings():
        shapes_of_problem = eqx.filter_eval_shape(lambda same: same, problem)
        return input_sets(equations, variables, multipliers, shapes_of_problem, indexed=True)


def _dense_seconds(pattern: Pattern, num_scenarios: int) -> float:
    """The time of one Newton step with dense matrices.

    A game of one stage factorises a matrix of about 2 n unknowns. Two stages factorise each
    independent part of each block, form the Schur complement in x, and factorise that.
    """
    n, k, m = pattern.sizes
    if k == 0:
        return _LAPACK_MULTIPLICATION * (2 * n) ** 3
    part = pattern.parts
    variables = np.bincount(part[:k], minlength=len(part)).astype(float)
    constraints = np.bincount(part[k:], minlength=len(part)).astype(float)
    per_block = variables**2 @ (variables + constraints + 2 * n)
    factorising = _BLOCK_MULTIPLICATION * (n**3 + num_scenarios * per_block)
    return factorising + _LAPACK_MULTIPLICATION * num_scenarios * n**2 * (k + m)
