"""The pattern of a Jacobian, from the steps that compute it.

Each entry of each tangent gets the set of the inputs that it comes from, as the bits of an integer.
Any other value gets a mask of where it may be nonzero. A step that is not understood mixes all that
it is given, so a set is never too small.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.core import Tracer
from jaxtyping import Array
from scipy import sparse

from .graph import Graph, Step, bind, scan_parts
from .moves import Entries, moved, product, union
from .primitives import COPYING, ENTRYWISE
from .reader import Reader
from .rules import has_tangent

_LONGEST_SCAN = 1000
# The entries of an array that is followed one by one, and of one in which sets are united. Each
# union is a new integer of up to several kilobytes.
_MOST_ENTRIES, _MOST_UNIONS = 2**26, 2**21
_EVERY_INPUT = -1  # In two's complement, all its bits are set.
_KEEP_ZEROS = {"add", "add_any", "sub", "neg", "abs", "square", "sqrt", "copy", "select_n"}
_KEEP_ZEROS |= {"convert_element_type", "stop_gradient"}
_COMPUTED = (ENTRYWISE | COPYING | {"iota", "cumsum", "reduce_sum", "scatter-add"}) - {
    "pvary",
    "wave",
}


class _Value(NamedTuple):
    """An array's sets or mask, and itself if it is `known`."""

    entries: Entries
    known: Any = None


def dependence(
    function: Callable[..., Array], like: Any, *others: Any, indexed: bool = False
) -> sparse.csr_array:
    """Where the Jacobian in a first vector may be nonzero, whatever it and the `others` are.

    With `indexed`, it works out the indices that follow from the function's own constants.
    """
    return as_matrix(input_sets(function, like, *others, indexed=indexed), like.size)


def input_sets(
    function: Callable[..., Array], like: Any, *others: Any, indexed: bool = False
) -> list[int]:
    """The rows of `dependence` as integers, in which bit k stands for input k.

    An entry takes one bit here, so a caller can count the entries before it builds the matrix.
    """

    def change(step: Array, x: Array, *others: Any) -> Array:
        return jax.jvp(lambda x: function(x, *others), (x,), (step,))[1]

    jaxpr = jax.make_jaxpr(change)(like, like, *others)
    inputs = [_Value(np.broadcast_to(True, aval.shape)) for aval in jaxpr.in_avals]
    inputs[0] = _Value(np.array([1 << k for k in range(like.size)], object))
    with jax.ensure_compile_time_eval():
        (found,) = _through(Reader(rules=0).read(jaxpr, lift=False), inputs, indexed)
    all_inputs = (1 << like.size) - 1
    return [all_inputs if bits < 0 else bits for bits in _sets(found.entries)]


def as_matrix(sets: list[int], inputs: int) -> sparse.csr_array:
    """The boolean matrix whose rows are these sets of inputs."""
    rows = [_members(bits) for bits in sets]
    starts, columns = np.cumsum([0, *map(len, rows)]), np.concatenate([np.zeros(0, int), *rows])
    return sparse.csr_array((np.ones(len(columns), bool), columns, starts), (len(rows), inputs))


def _members(bits: int) -> np.ndarray:
    data = np.frombuffer(bits.to_bytes(-(-bits.bit_length() // 8), "little"), np.uint8)
    at = np.flatnonzero(data)
    byte, bit = np.nonzero(np.unpackbits(data[at, None], 1, bitorder="little"))
    return 8 * at[byte] + bit


def _sets(entries: Entries) -> Entries:
    return (
        entries if entries.dtype == object else np.broadcast_to(np.array(0, object), entries.shape)
    )


def _constant(value: Any) -> _Value:
    if isinstance(value, Tracer) or jax.dtypes.issubdtype(
        getattr(value, "dtype", float), jax.dtypes.extended
    ):
        return _Value(np.ones(value.shape, bool))
    return _Value(np.asarray(np.asarray(value) != 0), value)


def _through(graph: Graph, inputs: list[_Value], indexed: bool) -> list[_Value]:
    values: list[Any] = list(inputs)
    uses = [*(step.operands for step in graph.steps), graph.outputs]
    last = {own: k for k, operands in enumerate(uses) for own in operands if isinstance(own, int)}

    def fetch(operand: Any) -> _Value:
        return values[operand] if isinstance(operand, int) else _constant(operand.value)

    for k, step in enumerate(graph.steps):
        values += _step(step, list(map(fetch, step.operands)), indexed)
        for operand in step.operands:
            if isinstance(operand, int) and last[operand] == k:
                values[operand] = None
    return list(map(fetch, graph.outputs))


def _step(step: Step, operands: list[_Value], indexed: bool) -> list[_Value]:
    # Later steps may write anything into a mutable array, and the graph does not show it.
    if any(isinstance(result, jax.ref.AbstractRef) for result in step.results):
        return _filled(step, np.array(_EVERY_INPUT, object))
    sets = [own.entries for own in operands if own.entries.dtype == object]
    size = max((array.size for array in (*sets, *step.results)), default=0)
    if size > (_MOST_UNIONS if len(sets) > 1 else _MOST_ENTRIES):
        return _filled(step, np.array(_EVERY_INPUT, object) if sets else np.array(True))
    known = [own.known for own in operands]
    whole = indexed and step.kind in _COMPUTED and not any(map(has_tangent, step.results))
    if whole and all(own is not None for own in known):
        return list(map(_constant, bind(step, known)))
    if indexed and step.kind == "scan" and 0 < step.parameters.value["length"] <= _LONGEST_SCAN:
        return _scanned(step, operands)
    if step.kind == "cond" and step.bodies:
        results = zip(*(_through(body, operands[1:], indexed) for body in step.bodies), strict=True)
        return [_Value(union(_stacked(own), 0)) for own in results]
    entries = [own.entries for own in operands]
    found = _entries(step, entries, known if indexed else [None] * len(known))
    kind = object if any(own.dtype == object for own in entries) else bool
    pairs = zip(found, step.results, strict=True)
    return [_Value(np.broadcast_to(np.asarray(own, kind), aval.shape)) for own, aval in pairs]


def _filled(step: Step, entry: Entries) -> list[_Value]:
    """The step's results with this set or mask in every entry. They take no memory."""
    return [_Value(np.broadcast_to(entry, result.shape)) for result in step.results]


def _alike(entries: list[Entries]) -> list[Entries]:
    """All as sets, if any is."""
    return list(map(_sets, entries)) if any(own.dtype == object for own in entries) else entries


def _stacked(values: Any) -> Entries:
    return np.stack(_alike([own.entries for own in values]))


def _scanned(step: Step, operands: list[_Value]) -> list[_Value]:
    (fixed, carry, along), given, outputs = scan_parts(step, operands), step.parameters.value, []
    order = -1 if given["reverse"] else 1
    for t in range(given["length"])[::order]:
        now = [_Value(a[t, ...], None if b is None else np.asarray(b)[t]) for a, b in along]
        results = _through(step.bodies[0], fixed + carry + now, True)
        carry = results[: len(carry)]
        outputs.append(results[len(carry) :])

    def joined(rows: Any) -> _Value:
        known = [row.known for row in rows]
        return _Value(_stacked(rows), None if any(a is None for a in known) else np.stack(known))

    return carry + list(map(joined, zip(*outputs[::order], strict=True)))


def _entries(step: Step, entries: list[Entries], known: list[Any]) -> Any:
    name, moving = step.kind, any(own.dtype == object for own in entries)
    if name == "mul" and not all(own.dtype == object for own in entries):
        mask, other = sorted(entries, key=lambda own: own.dtype == object)
        return [np.where(mask, other, np.zeros((), other.dtype))]
    if name == "div" and not moving:
        return entries[:1]
    if (found := product(step, entries, known)) is not None:
        return [found]
    entries = _alike(entries)
    if name == "select_n" and known[0] is not None:
        return [np.choose(np.asarray(known[0], int), entries[1:])]
    if name in (ENTRYWISE if moving else _KEEP_ZEROS):
        return [union(np.stack(np.broadcast_arrays(*entries)), 0)]
    if (results := moved(step, entries, known)) is not None:
        return results
    mixed = union(np.array([union(a)[()] for a in entries], object)) if moving else True
    return [mixed] * len(step.results)
