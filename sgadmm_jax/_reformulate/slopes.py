"""Evaluate a function with a given subgradient at each of its kinks.

Every kink is a support function: the largest value of slope' gap, over slopes in a box or a
ball. The function keeps its true value, and takes its derivative from the given slopes. They are
a subgradient exactly if they maximise the *payoff*, which is the sum of slope' gap.

A *relaxed* function takes its value from the given slopes too, so that it is smooth in them.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._tracing.graph import Graph, Numbers, Step, apply, fetch, scan_parts
from .sites import Kinks, Site
from .squares import Fetch, Squares


def evaluate(
    graph: Graph,
    kinks: Kinks,
    numbers: Numbers,
    inputs: Sequence[Any],
    slopes: Float[Array, " k"],
    relaxed: bool,
) -> tuple[list[Any], Float[Array, ""]]:
    """The graph's outputs, and the payoff."""
    values, payoff, start = list(inputs), jnp.zeros((), slopes.dtype), 0
    value_of = functools.partial(fetch, numbers=numbers, values=values)
    for k, step in enumerate(graph.steps):
        operands, site = [value_of(operand) for operand in step.operands], kinks.sites.get(k)
        if site is None:
            values += apply(step, numbers, operands)
            continue
        own, start = slopes[start : start + site.size], start + site.size
        operands = [jnp.asarray(operand) for operand in operands]
        if site.bodies:
            results, gain = _through(step, site, numbers, operands, own, relaxed)
        else:
            result, gain = _kink(step, site, operands, own, value_of, relaxed)
            results = [result.astype(step.results[0].dtype)]
        values += results
        payoff += gain
    return [value_of(output) for output in graph.outputs], payoff


@jax.custom_jvp
def _maximum(a: Array, b: Array, slope: Array) -> Array:
    return jnp.maximum(a, b)


@_maximum.defjvp
def _maximum_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    slope = primals[2]
    return _maximum(*primals), slope * tangents[0] + (1 - slope) * tangents[1]


@jax.custom_jvp
def _gap(a: Array, b: Array) -> Array:
    """The difference. An infinite limit is one that is never reached."""
    return jnp.where(jnp.isinf(a) | jnp.isinf(b), jnp.where(a > b, 1, -1), a - b)


@_gap.defjvp
def _gap_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    return _gap(*primals), tangents[0] - tangents[1]


@jax.custom_jvp
def _between(a: Array, b: Array, slope: Array) -> Array:
    """slope a + (1 - slope) b, where one of them may be infinite."""
    gap = _gap(a, b)
    return jnp.maximum(a, b) + (slope - (gap > 0)) * gap


@_between.defjvp
def _between_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    (a, b, slope), (da, db, d_slope) = primals, tangents
    return _between(*primals), slope * da + (1 - slope) * db + _gap(a, b) * d_slope


@jax.custom_jvp
def _norm(vectors: Array, slope: Array) -> Array:
    return jnp.sqrt((vectors**2).sum(-1))


@_norm.defjvp
def _norm_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    return _norm(*primals), (primals[1] * tangents[0]).sum(-1)


def maximum(a: Any, b: Any, slopes: Array, relaxed: bool = False) -> tuple[Array, Float[Array, ""]]:
    """The greater of two arrays, with `slopes` as the weight of the first; and the payoff."""
    a, b = (jnp.asarray(side, slopes.dtype) for side in (a, b))
    shape = jnp.broadcast_shapes(a.shape, b.shape)
    a, b, slope = jnp.broadcast_to(a, shape), jnp.broadcast_to(b, shape), slopes.reshape(shape)
    return (_between if relaxed else _maximum)(a, b, slope), (slope * _gap(a, b)).sum()


def _kink(
    step: Step,
    site: Site,
    operands: list[Array],
    slopes: Array,
    value_of: Callable[..., Any],
    relaxed: bool,
) -> tuple[Array, Array]:
    first, shape = operands[0], step.results[0].shape
    greater = functools.partial(maximum, relaxed=relaxed)
    if site.squares is not None:
        return _norms(site.squares, first, slopes, value_of, relaxed)
    if step.kind == "abs":
        return greater(first, -first, slopes)
    if step.kind == "clamp":
        lower, upper = jnp.split(slopes, 2)
        raised, gain = greater(operands[1], first, lower)
        value, more = greater(-raised, -operands[2], upper)
        return -value, gain + more
    sign = -1 if step.kind.endswith("min") else 1
    if step.kind in ("max", "min"):
        value, payoff = greater(sign * first, sign * operands[1], slopes)
        return sign * value, payoff
    axes, size = step.parameters.value["axes"], math.prod(shape)
    field = sign * jnp.moveaxis(first, axes, range(len(axes))).reshape(-1, size)
    payoff = jnp.zeros((), slopes.dtype)
    while half := len(field) // 2:  # A knockout tournament.
        own, slopes = jnp.split(slopes, [half * size])
        winners, gain = greater(field[:half], field[half : 2 * half], own)
        field, payoff = jnp.concatenate([field[2 * half :], winners]), payoff + gain
    return sign * field.reshape(shape), payoff


def _norms(
    squares: Squares, total: Array, slopes: Array, value_of: Fetch, relaxed: bool
) -> tuple[Array, Array]:
    """The roots of `total`. Where a square has a negative weight, the root is a plain one."""
    vectors = squares.vectors(value_of).astype(slopes.dtype)
    if squares.weighted:
        plain = jnp.isnan(vectors).any(-1)
        vectors = jnp.where(plain[..., None], 0, vectors)
    slope = slopes.reshape(vectors.shape)
    payoffs = (slope * vectors).sum(-1)
    norms = payoffs if relaxed else _norm(vectors, slope)
    if squares.weighted:
        norms = jnp.where(plain, jnp.sqrt(jnp.where(plain, total, 1)).astype(norms.dtype), norms)
    return norms, payoffs.sum()


def _through(
    step: Step, site: Site, numbers: Numbers, operands: list[Array], slopes: Array, relaxed: bool
) -> tuple[list[Any], Array]:
    """A scan, each turn of which has its own slopes; or a branch, each arm of which has."""
    if step.kind == "cond":
        arms, start = [], 0
        for body, kinks in zip(step.bodies, site.bodies, strict=True):
            own, start = slopes[start : start + kinks.size], start + kinks.size
            arms.append(
                functools.partial(evaluate, body, kinks, numbers, operands[1:], own, relaxed)
            )
        return jax.lax.switch(operands[0], arms)
    fixed, first, along = scan_parts(step, operands)

    def advance(carry: list[Any], now: tuple[list[Any], Array]) -> tuple[list[Any], Any]:
        inputs = fixed + carry + now[0]
        results, payoff = evaluate(step.bodies[0], site.bodies[0], numbers, inputs, now[1], relaxed)
        return results[: len(carry)], (results[len(carry) :], payoff)

    options = {name: step.parameters.value[name] for name in ("length", "reverse", "unroll")}
    each = slopes.reshape(options["length"], -1)
    last, (stacked, payoffs) = jax.lax.scan(advance, first, (along, each), **options)
    return last + stacked, payoffs.sum()
