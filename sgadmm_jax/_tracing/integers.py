"""Bound the integers that a graph computes, to tell whether 32 bits can hold them."""

import math
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from .._runtime.arrays import concrete
from .graph import Graph, Held, Numbers, Opaque, Operand, Step, scan_parts
from .rules import CUSTOM

LIMIT = 2**31 - 1


class _Bound:
    """The largest magnitude of a value, its size, and the watched inputs that it comes from."""

    def __init__(
        self, most: float = 0, size: int = 1, sources: frozenset[str] = frozenset()
    ) -> None:
        self.most, self.size, self.sources = most, size, sources


def overflowing(
    graph: Graph, numbers: Numbers, inputs: Sequence[tuple[str | None, float, int]]
) -> list[str]:
    """The watched inputs whose integer arithmetic may pass `LIMIT`.

    Each input is a name or `None` if it is not watched, its largest magnitude, and its size.
    """
    found: set[str] = set()
    bounds = [_Bound(most, size, frozenset([name] if name else [])) for name, most, size in inputs]
    _follow(graph, numbers, bounds, found)
    return sorted(found)


def _follow(graph: Graph, numbers: Numbers, inputs: list[_Bound], found: set[str]) -> list[_Bound]:
    values = list(inputs)

    def bound(operand: Operand) -> _Bound:
        if isinstance(operand, int):
            return values[operand]
        data: Any = operand.value if isinstance(operand, Opaque) else None
        if isinstance(operand, Held) and jnp.issubdtype(operand.dtype, jnp.integer):
            data = numbers.arrays[operand.slot]
        known = concrete(data)
        if known is None or known.dtype.kind not in "iu":
            return _Bound(1)
        return _Bound(float(np.abs(known.astype(float)).max(initial=0)), known.size)

    for step in graph.steps:
        operands = [bound(operand) for operand in step.operands]
        sources = frozenset().union(*(operand.sources for operand in operands))
        most = _most(step, numbers, operands, found) if sources else None
        for result in step.results:
            dtype, size = getattr(result, "dtype", None), getattr(result, "size", 1)
            if dtype is None or not jnp.issubdtype(dtype, jnp.signedinteger):
                values.append(_Bound(1, size))
            elif most is None:
                values.append(_Bound(max([1, *(operand.most for operand in operands)]), size))
            else:
                found.update(sources if most > LIMIT else ())
                values.append(_Bound(min(most, LIMIT), size, sources))
    return [bound(output) for output in graph.outputs]


def _most(step: Step, numbers: Numbers, operands: list[_Bound], found: set[str]) -> float:
    name, parameters = step.primitive.name, step.parameters.value
    sizes = [operand.most for operand in operands]
    terms = operands[0].size / max(getattr(step.results[0], "size", 1), 1) if step.results else 1
    if step.bodies:
        inputs = operands[1:] if name == "cond" else operands
        if name == "while":
            inputs = operands[parameters["cond_nconsts"] :]
        bodies = step.bodies[1:] if name == "while" else step.bodies
        bodies = bodies[:1] if name in CUSTOM else bodies
        after = [b.most for body in bodies for b in _follow(body, numbers, inputs, found)]
        if name == "scan":  # A carry may grow at every step as it does in the first.
            first = scan_parts(step, sizes)[1]
            growth = max((b - a for a, b in zip(first, after, strict=False)), default=0)
            return max(after, default=0) + max(growth, 0) * (parameters["length"] - 1)
        return max(after, default=0)
    if name in ("add", "sub"):
        return sum(sizes)
    if name in ("mul", "square"):
        return sizes[0] * sizes[-1]
    if name in ("reduce_sum", "cumsum", "dot_general"):
        return math.prod(sizes) * (terms if name == "reduce_sum" else operands[0].size)
    powers = {"integer_pow": parameters.get("y"), "reduce_prod": terms, "cumprod": operands[0].size}
    if name in powers:
        return 2.0 ** min(math.log2(max(sizes[0], 1)) * powers[name], 64)
    if name == "shift_left":
        return sizes[0] * 2.0 ** min(sizes[1], 64)
    if name in ("gather", "dynamic_slice", "div"):
        return sizes[0]
    return min(sizes) if name == "rem" else max(sizes)
