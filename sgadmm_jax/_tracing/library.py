"""JAX's functions that hide a kink behind a `where` or a rule, and plain spellings of them.

A name only says which of them to compare with. A function is taken for one if it has the same
formula, derivative rules included, however `vmap` has laid out its operands.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .graph import Graph, Opaque, Step
from .primitives import ENTRYWISE
from .rules import CUSTOM

SPELLINGS: dict[str, tuple[Callable[..., Any], Callable[..., Any]]] = {
    "relu": (jax.nn.relu, lambda x: jnp.maximum(x, 0)),
    "relu6": (jax.nn.relu6, lambda x: jnp.clip(x, 0, 6)),
    "hard_tanh": (jax.nn.hard_tanh, lambda x: jnp.clip(x, -1, 1)),
    "leaky_relu": (jax.nn.leaky_relu, lambda x, a=0.01: a * x + (1 - a) * jnp.maximum(x, 0)),
    "hypot": (jnp.hypot, lambda a, b: jnp.sqrt(jnp.square(a) + jnp.square(b))),
}


class Formula(NamedTuple):
    """How each entry of a value follows from one entry of each input.

    Attributes:
        tree: An input's number, a constant as text, or an operation and its operands' trees.
        axes: For each input that it reads, the value's axes along which that input's lie.
    """

    tree: Any
    axes: dict[int, tuple[int, ...]]


def formulas(graph: Graph, ranks: list[int], dtype: Any) -> list[Formula] | None:
    """Those of the outputs, if the graph works entry by entry, and in this type."""
    known = [Formula(k, {k: tuple(range(rank))}) for k, rank in enumerate(ranks)]

    def of(operand: Any) -> Formula | None:
        if isinstance(operand, int):
            return known[operand]
        is_number = isinstance(operand, Opaque) and not np.ndim(operand.value)
        return Formula(repr(float(operand.value)), {}) if is_number else None

    for step in graph.steps:
        operands: Any = list(map(of, step.operands))
        found = None if None in operands else _step(step, operands, dtype)
        if found is None:
            return None
        known.append(found)
    outputs: Any = list(map(of, graph.outputs))
    return None if None in outputs else outputs


def _step(step: Step, operands: list[Formula], dtype: Any) -> Formula | None:
    kind, given = step.kind, step.parameters.value
    if len(step.results) != 1 or not operands:
        return None
    first, result = operands[0], step.results[0]
    if kind == "pvary" or (kind == "convert_element_type" and result.dtype == dtype):
        return first
    if kind in ("broadcast_in_dim", "transpose"):
        to = given.get("broadcast_dimensions", np.argsort(given.get("permutation", ())))
        return Formula(first.tree, {k: tuple(to[a] for a in own) for k, own in first.axes.items()})
    axes = {k: own for operand in operands for k, own in operand.axes.items()}
    if any(axes[k] != own for operand in operands for k, own in operand.axes.items()):
        return None
    operation: Any = (kind, given.get("y"))
    if kind in CUSTOM:
        counts = (len(operands), 2 * len(operands))  # A rule takes tangents too.
        pairs = zip(step.bodies, counts, strict=False)
        operation = [_whole(body, result.ndim, count, dtype) for body, count in pairs]
        if None in operation:
            return None
    elif kind not in ENTRYWISE or kind == "convert_element_type":
        return None
    return Formula((operation, [operand.tree for operand in operands]), axes)


def _whole(body: Graph, rank: int, inputs: int, dtype: Any) -> list[Any] | None:
    """The trees of a function or a rule whose inputs all lie as its results do."""
    found = formulas(body, [rank] * inputs, dtype)
    if found is None or any(own != tuple(range(rank)) for f in found for own in f.axes.values()):
        return None
    return [formula.tree for formula in found]


def respelled(name: str, formula: Formula, result: Any) -> Callable[..., Any]:
    """The plain spelling, for operands that lie as they do in the formula."""

    def laid_out(k: int, operand: Any) -> Any:
        operand, axes = jnp.asarray(operand, result.dtype), formula.axes[k]
        if not axes:
            return operand
        ordered = jax.lax.transpose(operand, np.argsort(axes).tolist())
        return jax.lax.broadcast_in_dim(ordered, result.shape, sorted(map(int, axes)))

    return lambda *given: SPELLINGS[name][1](*(laid_out(k, a) for k, a in enumerate(given)))
