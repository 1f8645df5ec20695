"""Evaluate a function with a given subgradient at each of its kinks.

`lifted` builds its game's functions from this module, at the kinks that `sites` has found.

Every kink is a support function: the largest value of slope' gap, over slopes in a box or a ball.
For example, max(a, b) = b + the largest slope (a - b) with the slope in [0, 1], and the *gap* is
a - b. The function keeps its true value, and takes its derivative from the given slopes. They are a
subgradient exactly if they maximise the *payoff*, which is the sum of slope' gap over all kinks.

A *relaxed* function takes its value from the given slopes too, so that it is smooth in them.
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
SlopeVector = Float[Array, " k"]


def evaluate(
    graph: Graph,
    kinks: Kinks,
    numbers: Numbers,
    inputs: Sequence[Array],
    slopes: SlopeVector,
    relaxed: bool,
) -> tuple[list[Array], Payoff]:
    """The graph's outputs and the payoff, with `slopes` in the order of `kinks.slopes`."""
    evaluator = _SlopeEvaluator(numbers, kinks=kinks, slopes=slopes, relaxed=relaxed)
    outputs = evaluator.run(graph, inputs)
    return outputs, evaluator.payoff


class _SlopeEvaluator(Evaluator):
    """Evaluates one graph once. Each site takes the next slopes, and other steps run as usual.

    Attributes:
        payoff: The sum of the payoffs of the sites so far.
    """

    def __init__(
        self, numbers: Numbers, *, kinks: Kinks, slopes: SlopeVector, relaxed: bool
    ) -> None:
        super().__init__(numbers)
        self._sites = kinks.sites
        self._slopes = slopes
        self._relaxed = relaxed
        self._slopes_used = 0
        self.payoff = jnp.zeros((), slopes.dtype)

    def apply(self, step: Step, operands: list[Array]) -> list[Array]:
        site = self._sites.get(self.step_index)
        if site is None:
            return super().apply(step, operands)
        slopes = self._slopes[self._slopes_used : self._slopes_used + site.size]
        self._slopes_used += site.size
        operands = [jnp.asarray(operand) for operand in operands]
        if step.kind == "scan":
            results, payoff = self._scan_with_slopes(step, site, operands, slopes)
        elif step.kind == "cond":
            results, payoff = self._cond_with_slopes(step, site, operands, slopes)
        else:
            if site.squares is None:
                result, payoff = _piecewise_linear(step, operands, slopes, self._relaxed)
            else:
                result, payoff = _norms(site.squares, operands[0], slopes, self.read, self._relaxed)
            results = [result.astype(step.results[0].dtype)]
        self.payoff += payoff
        return results

    def _scan_with_slopes(
        self, step: Step, site: Site, operands: list[Array], slopes: SlopeVector
    ) -> tuple[list[Array], Payoff]:
        """Run a scan with its slopes as one more sequence, and its payoffs as one more output."""

        def body(inputs_and_slopes: list[Array]) -> list[Array]:
            *inputs, slopes = inputs_and_slopes
            outputs, payoff = evaluate(
                step.bodies[0], site.bodies[0], self.numbers, inputs, slopes, self._relaxed
            )
            return [*outputs, payoff]

        slopes_by_iteration = slopes.reshape(step.parameters.value["length"], -1)
        *results, payoffs = scan_with_body(step, [*operands, slopes_by_iteration], body)
        return results, payoffs.sum()

    def _cond_with_slopes(
        self, step: Step, site: Site, operands: list[Array], slopes: SlopeVector
    ) -> tuple[list[Array], Payoff]:
        """Run a `cond` in which each branch has its own slopes. Only the one that is taken pays."""
        index, *inputs = operands
        branches = []
        start = 0
        for body, kinks in zip(step.bodies, site.bodies, strict=True):
            branch_slopes = slopes[start : start + kinks.size]
            start += kinks.size
            branch = functools.partial(
                evaluate, body, kinks, self.numbers, inputs, branch_slopes, self._relaxed
            )
            branches.append(branch)
        return jax.lax.switch(index, branches)


def maximum(
    a: ArrayLike, b: ArrayLike, slopes: Array, relaxed: bool = False
) -> tuple[Array, Payoff]:
    """The greater of two arrays in each entry, and the payoff. `slopes` are the weights of `a`."""
    a, b = (jnp.asarray(side, slopes.dtype) for side in (a, b))
    shape = jnp.broadcast_shapes(a.shape, b.shape)
    a = jnp.broadcast_to(a, shape)
    b = jnp.broadcast_to(b, shape)
    slope = slopes.reshape(shape)
    value = _relaxed_maximum(a, b, slope) if relaxed else _maximum(a, b, slope)
    return value, (slope * _gap(a, b)).sum()


def _piecewise_linear(
    step: Step, operands: list[Array], slopes: SlopeVector, relaxed: bool
) -> tuple[Array, Payoff]:
    """The result and the payoff of an `abs`, a `clamp`, a maximum or a minimum, by `maximum`."""
    if step.kind == "abs":
        return maximum(operands[0], -operands[0], slopes, relaxed)
    if step.kind == "clamp":
        lower, x, upper = operands
        lower_slopes, upper_slopes = jnp.split(slopes, 2)
        raised, lower_payoff = maximum(x, lower, lower_slopes, relaxed)
        negated, upper_payoff = maximum(-raised, -upper, upper_slopes, relaxed)
        return -negated, lower_payoff + upper_payoff
    sign = -1 if step.kind in ("min", "reduce_min") else 1  # min(a, b) = -max(-a, -b).
    if step.kind in ("max", "min"):
        value, payoff = maximum(sign * operands[0], sign * operands[1], slopes, relaxed)
        return sign * value, payoff
    axes = step.parameters.value["axes"]
    shape = step.results[0].shape
    rows = jnp.moveaxis(operands[0], axes, range(len(axes))).reshape(-1, math.prod(shape))
    value, payoff = _maximum_of_rows(sign * rows, slopes, relaxed)
    return sign * value.reshape(shape), payoff


def _maximum_of_rows(
    rows: Float[Array, "n m"], slopes: SlopeVector, relaxed: bool
) -> tuple[Float[Array, "1 m"], Payoff]:
    """The maximum of each column and the payoff, by a knockout tournament among the rows.

    Each of its n - 1 matches takes m slopes.
    """
    payoff = jnp.zeros((), slopes.dtype)
    while matches := len(rows) // 2:
        round_slopes, slopes = jnp.split(slopes, [matches * rows.shape[1]])
        winners, round_payoff = maximum(
            rows[:matches], rows[matches : 2 * matches], round_slopes, relaxed
        )
        rows = jnp.concatenate([rows[2 * matches :], winners])
        payoff += round_payoff
    return rows, payoff


def _norms(
    squares: Squares, total: Array, slopes: SlopeVector, fetch: Fetch, relaxed: bool
) -> tuple[Array, Payoff]:
    """The square roots of `total`, as norms of the vectors whose `squares` it sums; and the payoff.

    Where a square has a negative weight, the root is no norm. It is then taken as a plain root, and
    adds nothing to the payoff.
    """
    vectors = squares.vectors(fetch).astype(slopes.dtype)
    if squares.weighted:
        is_plain_root = jnp.isnan(vectors).any(-1)
        vectors = jnp.where(is_plain_root[..., None], 0, vectors)
    slope = slopes.reshape(vectors.shape)
    payoffs = (slope * vectors).sum(-1)
    norms = payoffs if relaxed else _norm(vectors, slope)
    if squares.weighted:
        roots = jnp.sqrt(jnp.where(is_plain_root, total, 1)).astype(norms.dtype)
        norms = jnp.where(is_plain_root, roots, norms)
    return norms, payoffs.sum()


@jax.custom_jvp
def _maximum(a: Array, b: Array, slope: Array) -> Array:
    """max(a, b), with the derivative slope da + (1 - slope) db."""
    return jnp.maximum(a, b)


@_maximum.defjvp
def _maximum_jvp(primals: Sequence[Array], tangents: Sequence[Array]) -> tuple[Array, Array]:
    a, b, slope = primals
    da, db, _ = tangents
    return _maximum(a, b, slope), slope * da + (1 - slope) * db


@jax.custom_jvp
def _gap(a: Array, b: Array) -> Array:
    """a - b, or its sign if either is infinite. An infinite limit is one that is never reached."""
    return jnp.where(jnp.isinf(a) | jnp.isinf(b), jnp.where(a > b, 1, -1), a - b)


@_gap.defjvp
def _gap_jvp(primals: Sequence[Array], tangents: Sequence[Array]) -> tuple[Array, Array]:
    da, db = tangents
    return _gap(*primals), da - db


@jax.custom_jvp
def _relaxed_maximum(a: Array, b: Array, slope: Array) -> Array:
    """slope a + (1 - slope) b, in a form that stays finite if the lesser of a and b is infinite."""
    gap = _gap(a, b)
    return jnp.maximum(a, b) + (slope - (gap > 0)) * gap


@_relaxed_maximum.defjvp
def _relaxed_maximum_jvp(
    primals: Sequence[Array], tangents: Sequence[Array]
) -> tuple[Array, Array]:
    a, b, slope = primals
    da, db, d_slope = tangents
    return _relaxed_maximum(a, b, slope), slope * da + (1 - slope) * db + _gap(a, b) * d_slope


@jax.custom_jvp
def _norm(vectors: Array, slope: Array) -> Array:
    """The Euclidean norm along the last axis, with `slope` as its gradient."""
    return jnp.sqrt((vectors**2).sum(-1))


@_norm.defjvp
def _norm_jvp(primals: Sequence[Array], tangents: Sequence[Array]) -> tuple[Array, Array]:
    vectors, slope = primals
    d_vectors, _ = tangents
    return _norm(vectors, slope), (slope * d_vectors).sum(-1)
