"""Standard errors of an equilibrium by the delta method, with a check that they can be trusted.

Drawing another sample is much like giving this sample's S scenarios random weights w, each with
mean and variance one. If the equilibrium x(w) is nearly linear in them, then

    variance of x_i  =  S / (S - 1)  sum_j D_ij^2,        D_ij = dx_i / dw_j  at w = 1.

D_ij is the *influence* of scenario j. The solver's derivative rule gives products with D, so no
further solves are needed for it. `standard_errors` tries this first, and otherwise resamples.
"""

from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from .._runtime.precision import Precision

# A function from the scenarios' weights to the flat x, or its derivative.
OfWeights = Callable[[Float[Array, " S"]], Float[Array, " n"]]
_Index = Int[Array | np.ndarray, ""]

# The most products with D or its transpose. If D is larger than that in both dimensions, so many
# random directions estimate the standard errors to about 1 / sqrt(2 * 200), which is 5%.
MOST_PRODUCTS = 200

# How many products one `vmap` computes. It must divide `MOST_PRODUCTS`.
_PRODUCTS_AT_ONCE = 20

# The solves that check the linearity. Each is paired with its prediction, so a few are enough.
_TRIALS = 10

# The trials' spread may differ from the predicted one by this factor.
# `test_a_sharply_smoothed_kink_is_resampled` has a game that must fail the check.
_LARGEST_RATIO = 1.25

# A trial's weight is heavy with this chance, and otherwise light. So it has mean and variance one,
# like the number of times that a resample draws a scenario, but it is never zero.
_CHANCE_OF_HEAVY = 0.2
_HEAVY_WEIGHT = 3
_LIGHT_WEIGHT = 0.5

# A solve may leave an entry of x off by this many tolerances, times the entry's scale. That scale
# is its magnitude plus this fraction of the largest entry's.
_SOLVER_TOLERANCES = 10
_SCALE_FLOOR = 1e-3


def delta_method_errors(
    solve: OfWeights, x: Float[Array, " n"], num_scenarios: int, keys: PRNGKeyArray
) -> Float[Array, " n"] | None:
    """The standard error of each entry of x, or `None` if the delta method fails on this game.

    Args:
        solve: Gives the equilibrium for some weights, or NaN if it finds none.
        x: The equilibrium for equal weights.
        num_scenarios: S.
        keys: At least `MOST_PRODUCTS` random keys.
    """
    equal_weights = jnp.ones(num_scenarios, x.dtype)
    _, derivative = jax.linearize(solve, equal_weights)
    variance = _sum_of_squared_influences(derivative, equal_weights, len(x), keys)
    if not jnp.isfinite(variance).all():
        return None
    if not _is_nearly_linear(solve, derivative, x, num_scenarios, keys[0]):
        return None
    return jnp.sqrt(variance * num_scenarios / (num_scenarios - 1))


def _sum_of_squared_influences(
    derivative: OfWeights, equal_weights: Float[Array, " S"], num_variables: int, keys: PRNGKeyArray
) -> Float[Array, " n"]:
    """For each variable i, the sum over the scenarios j of D_ij^2, where `derivative(v)` is D v.

    It takes D by rows or by columns, whichever are fewer. If both are too many, it averages
    (D v)_i^2 over vectors v of random signs, whose expectation is that same sum.
    """
    num_scenarios = len(equal_weights)
    dtype = equal_weights.dtype

    def basis_vector(size: int) -> Callable[[_Index], Array]:
        # An index past the end gives zeros, so the padding of the last batch adds nothing.
        return lambda index: (jnp.arange(size) == index).astype(dtype)

    def random_signs(index: _Index) -> Float[Array, " S"]:
        return jax.random.rademacher(keys[index], (num_scenarios,), dtype)

    if num_variables <= min(num_scenarios, MOST_PRODUCTS):
        transpose = jax.linear_transpose(derivative, equal_weights)
        rows = _products(lambda v: transpose(v)[0], basis_vector(num_variables), num_variables)
        return jnp.concatenate([(batch**2).sum(1) for batch in rows])[:num_variables]

    if num_scenarios <= MOST_PRODUCTS:
        columns = _products(derivative, basis_vector(num_scenarios), num_scenarios)
        return jnp.stack([(batch**2).sum(0) for batch in columns]).sum(0)

    changes = _products(derivative, random_signs, MOST_PRODUCTS)
    return jnp.stack([(batch**2).sum(0) for batch in changes]).sum(0) / MOST_PRODUCTS


def _products(
    linear_map: Callable[[Array], Array], vector: Callable[[_Index], Array], count: int
) -> Iterator[Float[Array, "batch size"]]:
    """`linear_map(vector(i))` for i below `count`, in batches. The last may run past `count`."""
    for start in range(0, count, _PRODUCTS_AT_ONCE):
        indices = np.arange(start, start + _PRODUCTS_AT_ONCE)
        yield jax.vmap(linear_map)(jax.vmap(vector)(indices))


def _is_nearly_linear(
    solve: OfWeights,
    derivative: OfWeights,
    x: Float[Array, " n"],
    num_scenarios: int,
    key: PRNGKeyArray,
) -> bool:
    """Whether the derivative predicts how far x moves from one sample to the next.

    The delta method assumes so. It fails if the curvature changes within a standard error, as at
    a sharply smoothed kink or beside a bound. So this solves the game again for a few random
    weights w that vary as much as a resample's do. For each entry of x, it then compares the root
    mean square of x(w) - x with that of the prediction D (w - 1).
    """
    is_heavy = jax.random.bernoulli(key, _CHANCE_OF_HEAVY, (_TRIALS, num_scenarios))
    trials = np.where(is_heavy, _HEAVY_WEIGHT, _LIGHT_WEIGHT)
    trials = (trials / trials.mean(1, keepdims=True)).astype(x.dtype)

    actual_changes = np.stack([solve(weights) for weights in trials]) - np.asarray(x)
    predicted_changes = np.asarray(jax.vmap(derivative)(trials - 1))
    actual = np.sqrt(np.mean(actual_changes**2, 0))
    predicted = np.sqrt(np.mean(predicted_changes**2, 0))

    scale = np.abs(x) + _SCALE_FLOOR * np.abs(x).max()
    solver_error = _SOLVER_TOLERANCES * Precision.of(x.dtype).tol * scale
    larger = np.maximum(actual, predicted)
    smaller = np.minimum(actual, predicted)
    return bool((larger <= _LARGEST_RATIO * smaller + solver_error).all())
