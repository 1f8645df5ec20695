"""The pattern of a Jacobian, from the steps that compute it.

Each entry of each tangent gets the set of the inputs that it comes from, as the bits of an integer.
A step that is not understood mixes all that it is given, so a set is never too small.
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Bool

from .graph import Graph, Step
from .primitives import ENTRYWISE
from .reader import Reader


def dependence(function: Callable[[Array], Array], like: Any) -> Bool[np.ndarray, "out in"]:
    """For a function from vectors to vectors. Its Jacobian is zero wherever this is false."""
    jaxpr = jax.make_jaxpr(lambda x, change: jax.jvp(function, (x,), (change,))[1])(like, like)
    bits = np.array([1 << k for k in range(like.size)], object)
    (found,) = _through(Reader(rules=0).read(jaxpr, lift=False), [0 * bits, bits])
    return (found[:, None] & bits[None, :]) > 0


def _through(graph: Graph, inputs: list[np.ndarray]) -> list[np.ndarray]:
    sets = list(inputs)

    def fetch(operand: Any) -> np.ndarray:
        return (
            sets[operand] if isinstance(operand, int) else np.zeros(np.shape(operand.value), object)
        )

    for step in graph.steps:
        found = _step(step, list(map(fetch, step.operands)))
        pairs = zip(found, step.results, strict=True)
        sets += [np.broadcast_to(np.asarray(own, object), a.shape) for own, a in pairs]
    return list(map(fetch, graph.outputs))


def _union(sets: np.ndarray, axes: Any = None) -> np.ndarray:
    return np.asarray(np.bitwise_or.reduce(sets, axes, initial=0), object)


def _step(step: Step, operands: list[np.ndarray]) -> Any:
    name, given = step.kind, step.parameters.value
    if not any(a.any() for a in operands):
        return [0] * len(step.results)
    if name in ENTRYWISE:
        return [_union(np.stack(np.broadcast_arrays(*operands)), 0)]
    if name == "broadcast_in_dim":
        sizes = dict(zip(given["broadcast_dimensions"], operands[0].shape, strict=True))
        return [operands[0].reshape([sizes.get(k, 1) for k in range(step.results[0].ndim)])]
    if name == "reduce_sum":
        return [_union(operands[0], tuple(given["axes"]))]
    if name == "dot_general":
        return [_product(operands, *given["dimension_numbers"])]
    if (moved := _rearranged(step, operands)) is not None:
        return moved
    return [_union(np.array([_union(a)[()] for a in operands], object))] * len(step.results)


def _rearranged(step: Step, operands: list[np.ndarray]) -> list[np.ndarray] | None:
    """For a step that only moves entries about."""
    given, first, shape = step.parameters.value, operands[0], step.results[0].shape
    match step.kind:
        case "slice":
            strides = given["strides"] or [1] * first.ndim
            return [first[*map(slice, given["start_indices"], given["limit_indices"], strides)]]
        case "split":
            return np.split(first, np.cumsum(given["sizes"])[:-1], given["axis"])
        case "reshape" if given["dimensions"] is not None:
            return [first.transpose(given["dimensions"]).reshape(shape)]
        case "reshape" | "squeeze":
            return [first.reshape(shape)]
        case "transpose":
            return [first.transpose(given["permutation"])]
        case "concatenate":
            return [np.concatenate(operands, given["dimension"])]
        case "stack":
            return [np.stack(operands, given["axis"])]
        case "unstack":
            return list(np.moveaxis(first, given["axis"], 0))
        case "pad" if np.min(given["padding_config"], initial=0) >= 0:
            padded, sides = np.full(shape, operands[1][()], object), given["padding_config"]
            inside = zip(sides, shape, strict=True)
            padded[*(slice(low, size - high, gap + 1) for (low, high, gap), size in inside)] = first
            return [padded]
    return None


def _product(operands: list[np.ndarray], summed: Any, batch: Any) -> np.ndarray:
    def rest(sets: np.ndarray, summed: Any, batch: Any) -> np.ndarray:
        """With the batch's axes first, and without those that are summed over."""
        others = [k for k in range(sets.ndim) if k not in (*summed, *batch)]
        return _union(sets.transpose([*summed, *batch, *others]), tuple(range(len(summed))))

    (left, right), shared = map(rest, operands, summed, batch), len(batch[0])
    right = np.expand_dims(right, tuple(range(shared, left.ndim)))
    return left.reshape(left.shape + (1,) * (right.ndim - left.ndim)) | right
