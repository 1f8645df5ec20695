"""The pattern of a Jacobian, from the steps that compute it.

Each entry of each tangent gets the set of the inputs that it comes from, as the bits of an integer.
A step that is not understood mixes all that it is given, so a set is never too small.
"""

from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Bool

from .graph import Graph, Step
from .host_rules import ELEMENTWISE, FUNCTIONS, Unsupported, expression
from .lifting import Lifter

_ENTRYWISE = ELEMENTWISE | {"add_any", "pvary"}
_MOVES = {
    "slice", "split", "reshape", "squeeze", "transpose", "concatenate", "stack", "unstack", "pad",
}  # fmt: skip


def dependence(function: Callable[[Array], Array], like: Any) -> Bool[np.ndarray, "out in"]:
    """For a function from vectors to vectors. Its Jacobian is zero wherever this is false."""
    jaxpr = jax.make_jaxpr(lambda x, change: jax.jvp(function, (x,), (change,))[1])(like, like)
    bits = np.array([1 << k for k in range(like.size)], object)
    (found,) = _through(Lifter().read(jaxpr, lift=False), [0 * bits, bits])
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
    name, given = step.primitive.name, step.parameters.value
    if not any(a.any() for a in operands):
        return [0] * len(step.results)
    if name in _ENTRYWISE:
        return [_union(np.stack(np.broadcast_arrays(*operands)), 0)]
    if name == "broadcast_in_dim":
        sizes = dict(zip(given["broadcast_dimensions"], operands[0].shape, strict=True))
        return [operands[0].reshape([sizes.get(k, 1) for k in range(step.results[0].ndim)])]
    if name == "reduce_sum":
        return [_union(operands[0], tuple(given["axes"]))]
    if name == "dot_general":
        return [_product(operands, *given["dimension_numbers"])]
    if name in _MOVES:
        named = [SimpleNamespace(name=f"a[{k}]", shape=a.shape) for k, a in enumerate(operands)]
        try:
            moved = eval(expression(step, named), FUNCTIONS | {"a": operands})
            return moved if step.primitive.multiple_results else [moved]
        except Unsupported:
            pass
    return [_union(np.array([_union(a)[()] for a in operands], object))] * len(step.results)


def _product(operands: list[np.ndarray], summed: Any, batch: Any) -> np.ndarray:
    def rest(sets: np.ndarray, summed: Any, batch: Any) -> np.ndarray:
        """With the batch's axes first, and without those that are summed over."""
        others = [k for k in range(sets.ndim) if k not in (*summed, *batch)]
        return _union(sets.transpose([*summed, *batch, *others]), tuple(range(len(summed))))

    (left, right), shared = map(rest, operands, summed, batch), len(batch[0])
    right = np.expand_dims(right, tuple(range(shared, left.ndim)))
    return left.reshape(left.shape + (1,) * (right.ndim - left.ndim)) | right
