"""Where a dense block's KKT matrix is zero, whatever the point and the data.

A block has the k second-stage variables y and the m multipliers of one scenario, and meets the n
first-stage variables x. Its zeros save work in two ways. `_kkt.arrow` factorises the independent
parts of a block by themselves. On a tree, where a block's x belongs to its parent, `_kkt.tree`
passes up only the entries of x that the block uses.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from .._kkt.parts import Parts
from .._kkt.tiles import ByStage
from .._reformulate.lifted import TwoStageProblem
from .._reformulate.stages import stage_indices
from .._runtime.cache import LruCache
from .._runtime.control import mark_varying, varying_axes
from .._tracing.dependence import jacobian_pattern
from .block_functions import evaluate_block

_PATTERNS: LruCache[np.ndarray] = LruCache(64)


def independent_parts(problem: TwoStageProblem) -> Parts:
    """The groups of a block's unknowns that meet each other only through x."""
    n, k = map(len, stage_indices(problem))
    pattern = _kkt_pattern(problem)
    return Parts.of(pattern[n:, n:], pattern[n + k :, :n])


def state_entries(problem: TwoStageProblem) -> tuple[int, ...]:
    """The entries of x in whose row or column the matrix is not zero, and at least one."""
    n = len(stage_indices(problem).x)
    pattern = _kkt_pattern(problem)
    is_used = (pattern | pattern.T)[:n].any(1)
    return tuple(np.flatnonzero(is_used).tolist()) or (0,)


def _kkt_pattern(problem: TwoStageProblem) -> Bool[np.ndarray, "n+k+m n+k+m"]:
    """Where the Jacobian of a block's equations, in x, y and the multipliers, may be nonzero."""
    n, k = map(len, stage_indices(problem))

    def equations(unknowns: Array) -> Array:
        x, y, multipliers = jnp.split(mark_varying(unknowns, varying_axes(problem)), [n, n + k])
        values = evaluate_block(
            problem,
            ByStage(x=x, y=y),
            multipliers,
            jax.tree.map(lambda field: field[0], problem.data),
            cost_weight=jnp.ones((), x.dtype),
            shares_multipliers=True,
        )
        return values.equations()

    unknowns = jax.ShapeDtypeStruct((problem.outputs_per_scenario,), problem.dtype)
    return _PATTERNS.get_or_make(
        problem.lifted, lambda: jacobian_pattern(equations, unknowns).toarray()
    )
