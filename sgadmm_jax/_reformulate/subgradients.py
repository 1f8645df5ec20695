"""Evaluate a function with a given subgradient at each of its kinks.

`lifted_functions` builds the lifted game from this module. The steps of the function's graph that
have kinks are its *sites*, which `sites.find_kinks` has found.

Every kink is a support function: the largest value of g . u, for g in an interval or a ball. We
call u the *gap*, and g the *subgradient*. There are two basic kinds:

                 gap u     range of g      derivative with that g
    max(a, b)    a - b     0 <= g <= 1     g da + (1 - g) db
    a norm |u|   u         |g| <= 1        g . du

An `abs`, a `min`, a `clamp` and a maximum along an axis are all written with the first. The
function keeps its true value, and takes its derivative from the given g. They are true subgradients
exactly if they maximise the *payoff*, which is the sum of g . u over all kinks.

A *relaxed* function takes its value from the given g too, so that it is smooth in them.
"""

import functools
import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from .._tracing.evaluation import Evaluator, scan_with_body
from .._tracing.graph import Graph, Numbers, Step
from .sites import Kinks, Site
from .squares import Fetch, Squares

Payoff = Float[Array, ""]
Subgradients = Float[Array, " k"]


def evaluate(
    graph: Graph,
    kinks: Kinks,
    numbers: Numbers,
    inputs: Sequence[Array],
    subgradients: Subgradients,
    is_relaxed: bool,
) -> tuple[list[Array], Payoff]:
    """The graph's outputs and the payoff. The `subgradients` are in the order of `kinks.runs`."""
    evaluator = _SubgradientEvaluator(
        numbers, kinks=kinks, subgradients=subgradients, is_relaxed=is_relaxed
    )
    outputs = evaluator.run(graph, inputs)
    return outputs, evaluator.payoff


class _SubgradientEvaluator(Evaluator):
    """Evaluates one graph once. Each site takes the next subgradients, and other steps run as is.

    Attributes:
        payoff: The sum of the payoffs of the sites so far.
    """

    def __init__(
        self, numbers: Numbers, *, kinks: Kinks, subgradients: Subgradients, is_relaxed: bool
    ) -> None:
        super().__init__(numbers)
        self._sites = kinks.sites
        self._subgradients = subgradients
        self._is_relaxed = is_relaxed
        self._num_used = 0
        self.payoff = jnp.zeros((), subgradients.dtype)

    def apply(self, step: Step, operands: list[Array]) -> list[Array]:
        site = self._sites.get(self.step_index)
        if site is None:
            return super().apply(step, operands)
        subgradients = self._subgradients[self._num_used : self._num_used + site.size]
        self._num_used += site.size
        operands = [jnp.asarray(operand) for operand in operands]
        if step.kind == "scan":
            results, payoff = self._scan_with_subgradients(step, site, operands, subgradients)
        elif step.kind == "cond":
            results, payoff = self._cond_with_subgradients(step, site, operands, subgradients)
        else:
            if site.squares is None:
                result, payoff = _piecewise_linear(step, operands, subgradients, self._is_relaxed)
            else:
                result, payoff = _norms(
                    site.squares, operands[0], subgradients, self.read, self._is_relaxed
                )
            results = [result.astype(step.results[0].dtype)]
        self.payoff += payoff
        return results

    def _scan_with_subgradients(
        self, step: Step, site: Site, operands: list[Array], subgradients: Subgradients
    ) -> tuple[list[Array], Payoff]:
        """Run a scan with its subgradients as one more sequence, and payoffs as one more output."""

        def body(inputs_and_subgradients: list[Array]) -> list[Array]:
            *inputs, subgradients = inputs_and_subgradients
            outputs, payoff = evaluate(
                step.bodies[0], site.bodies[0], self.numbers, inputs, subgradients, self._is_relaxed
            )
            return [*outputs, payoff]

        by_iteration = subgradients.reshape(step.parameters.value["length"], -1)
        *results, payoffs = scan_with_body(step, [*operands, by_iteration], body)
        return results, payoffs.sum()

    def _cond_with_subgradients(
        self, step: Step, site: Site, operands: list[Array], subgradients: Subgradients
    ) -> tuple[list[Array], Payoff]:
        """Run a `cond` whose branches each have subgradients. The payoff is the chosen one's."""
        index, *inputs = operands
        branches = []
        start = 0
        for body, kinks in zip(step.bodies, site.bodies, strict=True):
            of_branch = subgradients[start : start + kinks.size]
            start += kinks.size
            branch = functools.partial(
                evaluate, body, kinks, self.numbers, inputs, of_branch, self._is_relaxed
            )
            branches.append(branch)
        return jax.lax.switch(index, branches)


def maximum(
    a: ArrayLike, b: ArrayLike, subgradients: Array, is_relaxed: bool = False
) -> tuple[Array, Payoff]:
    """The greater of two arrays in each entry, and the payoff. Each g is the weight of `a`."""
    a = jnp.asarray(a, subgradients.dtype)
    b = jnp.asarray(b, subgradients.dtype)
    shape = jnp.broadcast_shapes(a.shape, b.shape)
    a = jnp.broadcast_to(a, shape)
    b = jnp.broadcast_to(b, shape)
    g = subgradients.reshape(shape)
    value = _relaxed_maximum(a, b, g) if is_relaxed else _maximum(a, b, g)
    return value, (g * _gap(a, b)).sum()


def _piecewise_linear(
    step: Step, operands: list[Array], subgradients: Subgradients, is_relaxed: bool
) -> tuple[Array, Payoff]:
    """The result and the payoff of an `abs`, a `clamp`, a maximum or a minimum, by `maximum`."""
    if step.kind == "abs":
        return maximum(operands[0], -operands[0], subgradients, is_relaxed)
    if step.kind == "clamp":
        lower, x, upper = operands
        lower_g, upper_g = jnp.split(subgradients, 2)
        raised, lower_payoff = maximum(x, lower, lower_g, is_relaxed)
        negated, upper_payoff = maximum(-raised, -upper, upper_g, is_relaxed)
        return -negated, lower_payoff + upper_payoff
    sign = -1 if step.kind in ("min", "reduce_min") else 1  # min(a, b) = -max(-a, -b).
    if step.kind in ("max", "min"):
        value, payoff = maximum(sign * operands[0], sign * operands[1], subgradients, is_relaxed)
        return sign * value, payoff
    axes = step.parameters.value["axes"]
    shape = step.results[0].shape
    candidates = jnp.moveaxis(operands[0], axes, range(len(axes))).reshape(-1, math.prod(shape))
    value, payoff = _maximum_along_first_axis(sign * candidates, subgradients, is_relaxed)
    return sign * value.reshape(shape), payoff


def _maximum_along_first_axis(
    candidates: Float[Array, "n m"], subgradients: Subgradients, is_relaxed: bool
) -> tuple[Float[Array, "1 m"], Payoff]:
    """The largest of n candidates in each of m columns, and the payoff.

    It is found by a knockout tournament. Each of its n - 1 matches takes m subgradients.
    """
    payoff = jnp.zeros((), subgradients.dtype)
    while len(candidates) > 1:
        num_matches = len(candidates) // 2
        g, subgradients = jnp.split(subgradients, [num_matches * candidates.shape[1]])
        first = candidates[:num_matches]
        second = candidates[num_matches : 2 * num_matches]
        unpaired = candidates[2 * num_matches :]
        winners, payoff_of_matches = maximum(first, second, g, is_relaxed)
        candidates = jnp.concatenate([unpaired, winners])
        payoff += payoff_of_matches
    return candidates, payoff


def _norms(
    squares: Squares, total: Array, subgradients: Subgradients, fetch: Fetch, is_relaxed: bool
) -> tuple[Array, Payoff]:
    """The square roots of `total`, which is a sum of `squares`, taken as norms, and the payoff.

    Where a square has a negative weight, the root is no norm. It is then taken as a plain root, and
    adds nothing to the payoff.
    """
    vectors = squares.vectors(fetch).astype(subgradients.dtype)
    if squares.is_weighted:
        is_plain_root = jnp.isnan(vectors).any(-1)
        vectors = jnp.where(is_plain_root[..., None], 0, vectors)
    g = subgradients.reshape(vectors.shape)
    payoffs = (g * vectors).sum(-1)
    norms = payoffs if is_relaxed else _norm(vectors, g)
    if squares.is_weighted:
        roots = jnp.sqrt(jnp.where(is_plain_root, total, 1)).astype(norms.dtype)
        norms = jnp.where(is_plain_root, roots, norms)
    return norms, payoffs.sum()


@jax.custom_jvp
def _maximum(a: Array, b: Array, g: Array) -> Array:
    """max(a, b), with the derivative g da + (1 - g) db."""
    return jnp.maximum(a, b)


@_maximum.defjvp
def _maximum_jvp(primals: Sequence[Array], tangents: Sequence[Array]) -> tuple[Array, Array]:
    a, b, g = primals
    da, db, _ = tangents
    return _maximum(a, b, g), g * da + (1 - g) * db


@jax.custom_jvp
def _gap(a: Array, b: Array) -> Array:
    """a - b, or its sign if either is infinite. An infinite limit is one that is never reached."""
    return jnp.where(jnp.isinf(a) | jnp.isinf(b), jnp.where(a > b, 1, -1), a - b)


@_gap.defjvp
def _gap_jvp(primals: Sequence[Array], tangents: Sequence[Array]) -> tuple[Array, Array]:
    da, db = tangents
    return _gap(*primals), da - db


@jax.custom_jvp
def _relaxed_maximum(a: Array, b: Array, g: Array) -> Array:
    """g a + (1 - g) b, in a form that stays finite if the lesser of a and b is infinite."""
    gap = _gap(a, b)
    return jnp.maximum(a, b) + (g - (gap > 0)) * gap


@_relaxed_maximum.defjvp
def _relaxed_maximum_jvp(
    primals: Sequence[Array], tangents: Sequence[Array]
) -> tuple[Array, Array]:
    a, b, g = primals
    da, db, dg = tangents
    return _relaxed_maximum(a, b, g), g * da + (1 - g) * db + _gap(a, b) * dg


@jax.custom_jvp
def _norm(vectors: Array, g: Array) -> Array:
    """The Euclidean norm along the last axis, with g as its gradient."""
    return jnp.sqrt((vectors**2).sum(-1))


@_norm.defjvp
def _norm_jvp(primals: Sequence[Array], tangents: Sequence[Array]) -> tuple[Array, Array]:
    vectors, g = primals
    d_vectors, _ = tangents
    return _norm(vectors, g), (g * d_vectors).sum(-1)
