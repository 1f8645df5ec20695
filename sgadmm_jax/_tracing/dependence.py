"""The sparsity pattern of a Jacobian, from the steps that compute it.

The sparse back end and the analyses need a pattern that holds at every point, so it cannot be read
off a numerical Jacobian. Instead this module traces the function's `jvp`, and follows its steps
with an array of *entries* in the place of each value:

- For a tangent, each entry is the *set* of the inputs that it comes from, as the bits of a Python
  integer. Such an array has NumPy's `object` type.
- For any other value, the entries are a boolean *mask* of where it may be nonzero. A product with a
  sparse constant thus keeps the constant's zeros.

A step that is not understood mixes all that it is given, so a set is never too small. The rules for
the steps that move entries about, and for matrix products, are in `moves`.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.core import Tracer
from jaxtyping import Array, ArrayLike, PyTree
from scipy import sparse

from .evaluation import bind
from .graph import Constant, Opaque, Step, scan_parts
from .interpreter import Interpreter
from .moves import Entries, entries_after_move, entries_of_product, union
from .primitives import COPYING, ENTRYWISE
from .reader import Reader
from .rules import has_tangent

_LONGEST_SCAN = 1000  # A longer loop is not followed through its iterations, and mixes everything.
# The most entries of an array that is followed one by one, and of one in which sets are united.
# The second is lower since each union is a new integer of up to several kilobytes.
_MOST_ENTRIES = 2**26
_MOST_UNIONS = 2**21
_EVERY_INPUT = -1  # In two's complement, all its bits are set.
# Entrywise steps whose result is zero wherever all their operands are.
_KEEP_ZEROS = {"add", "add_any", "sub", "neg", "abs", "square", "sqrt", "copy", "select_n"}
_KEEP_ZEROS |= {"convert_element_type", "stop_gradient"}
# Steps that are evaluated on known operands, because indices are commonly made with them.
_INDEX_ARITHMETIC = ENTRYWISE | COPYING | {"iota", "cumsum", "reduce_sum", "scatter-add"}
_INDEX_ARITHMETIC -= {"pvary", "wave"}

# Anything with a shape and a type, such as an array or a `jax.ShapeDtypeStruct`.
VectorLike = Any


class _Pattern(NamedTuple):
    """What is known of an array.

    Attributes:
        entries: Its sets if it is a tangent, and otherwise its mask.
        known: The array itself, if it follows from the function's constants alone.
    """

    entries: Entries
    known: ArrayLike | None = None


def jacobian_pattern(
    function: Callable[..., Array], like: VectorLike, *others: PyTree, indexed: bool = False
) -> sparse.csr_array:
    """Where the Jacobian of `function(x, *others)` in x may be nonzero, for any x and `others`.

    x is a vector with the shape and the type of `like`. With `indexed`, the indices that follow
    from the function's own constants are worked out, and scans are followed through their
    iterations. That takes longer, and gives a sparser pattern.
    """
    return as_matrix(input_sets(function, like, *others, indexed=indexed), like.size)


def input_sets(
    function: Callable[..., Array], like: VectorLike, *others: PyTree, indexed: bool = False
) -> list[int]:
    """The rows of `jacobian_pattern` as integers, in which bit k stands for input k.

    An entry takes one bit here, so a caller can count the entries before it builds the matrix.
    """

    def jvp(tangent: Array, x: Array, *others: PyTree) -> Array:
        return jax.jvp(lambda x: function(x, *others), (x,), (tangent,))[1]

    jaxpr = jax.make_jaxpr(jvp)(like, like, *others)
    tangent = _Pattern(entries=np.array([1 << k for k in range(like.size)], object))
    primals = [_Pattern(entries=np.broadcast_to(True, aval.shape)) for aval in jaxpr.in_avals[1:]]
    with jax.ensure_compile_time_eval():
        graph = Reader(rule_depth=0).read(jaxpr, extracts_numbers=False)
        (output,) = _Patterns(indexed=indexed).run(graph, [tangent, *primals])
    all_inputs = (1 << like.size) - 1
    return [all_inputs if bits < 0 else bits for bits in _as_sets(output.entries)]


def as_matrix(sets: list[int], num_inputs: int) -> sparse.csr_array:
    """The boolean matrix that has a row for each of these sets, and a column for each input."""
    rows = [_members(bits) for bits in sets]
    starts = np.cumsum([0, *map(len, rows)])
    columns = np.concatenate([np.zeros(0, int), *rows])
    shape = (len(rows), num_inputs)
    return sparse.csr_array((np.ones(len(columns), bool), columns, starts), shape)


def _members(bits: int) -> np.ndarray:
    """The positions of the bits that are set in an integer, in increasing order."""
    data = np.frombuffer(bits.to_bytes((bits.bit_length() + 7) // 8, "little"), np.uint8)
    nonzero_bytes = np.flatnonzero(data)
    byte, bit = np.nonzero(np.unpackbits(data[nonzero_bytes, None], 1, bitorder="little"))
    return 8 * nonzero_bytes[byte] + bit


class _Patterns(Interpreter[_Pattern]):
    """The interpreter whose values are sets and masks.

    Args:
        indexed: Whether to work out constant indices, and to follow scans through their iterations.
    """

    frees_dead_values = True  # One array of sets can take gigabytes.

    def __init__(self, *, indexed: bool) -> None:
        self._indexed = indexed

    def constant(self, operand: Constant) -> _Pattern:
        assert isinstance(operand, Opaque)  # The graph was read with its numbers left in.
        return _pattern_of_constant(operand.value)

    def apply(self, step: Step, operands: list[_Pattern]) -> list[_Pattern]:
        """Assume the worst of a step that makes a mutable array, or is too large to follow."""
        # Later steps may write anything into a mutable array, and the graph does not show it.
        if any(isinstance(result, jax.ref.AbstractRef) for result in step.results):
            return _uniform_results(step, np.array(_EVERY_INPUT, object))
        sets = [operand.entries for operand in operands if _holds_sets(operand.entries)]
        size = max((array.size for array in (*sets, *step.results)), default=0)
        if size > (_MOST_UNIONS if len(sets) > 1 else _MOST_ENTRIES):
            worst = np.array(_EVERY_INPUT, object) if sets else np.array(True)
            return _uniform_results(step, worst)
        return super().apply(step, operands)

    def primitive(self, step: Step, operands: list[_Pattern]) -> list[_Pattern]:
        """Evaluate a step that computes indices from known values. Apply the rules to any other."""
        known = [operand.known if self._indexed else None for operand in operands]
        computes_indices = (
            self._indexed
            and step.kind in _INDEX_ARITHMETIC
            and not any(map(has_tangent, step.results))
            and all(array is not None for array in known)
        )
        if computes_indices:
            return list(map(_pattern_of_constant, bind(step, known)))
        entries = [operand.entries for operand in operands]
        dtype = object if any(map(_holds_sets, entries)) else bool
        by_result = zip(_result_entries(step, entries, known), step.results, strict=True)
        return [
            _Pattern(entries=np.broadcast_to(np.asarray(result_entries, dtype), result.shape))
            for result_entries, result in by_result
        ]

    def scan(self, step: Step, operands: list[_Pattern]) -> list[_Pattern]:
        """Follow every iteration, since each may read and write other entries."""
        length = step.parameters.value["length"]
        if not (self._indexed and 0 < length <= _LONGEST_SCAN):
            return self.primitive(step, operands)
        constants, carry, sequences = scan_parts(step, operands)
        direction = -1 if step.parameters.value["reverse"] else 1
        iterations = []
        for index in range(length)[::direction]:
            slices = [_slice(sequence, index) for sequence in sequences]
            outputs = self.run_body(step.bodies[0], constants + carry + slices)
            carry = outputs[: len(carry)]
            iterations.append(outputs[len(carry) :])
        return carry + [_stack(slices) for slices in zip(*iterations[::direction], strict=True)]

    def cond(self, step: Step, operands: list[_Pattern]) -> list[_Pattern]:
        """Unite the patterns of all branches, since any of them may be taken."""
        return [
            _Pattern(entries=union(_stack_entries(in_branches), 0))
            for in_branches in self.run_branches(step, operands)
        ]


def _result_entries(
    step: Step, operands: list[Entries], known: list[ArrayLike | None]
) -> Sequence[Entries]:
    """The sets or the mask of each result of a primitive, in a shape that broadcasts to its own."""
    kind = step.kind
    is_tangent = any(map(_holds_sets, operands))
    if kind == "mul" and not all(map(_holds_sets, operands)):
        # Where a factor is known to be zero, the product is zero and depends on nothing.
        mask, other = sorted(operands, key=_holds_sets)
        return [np.where(mask, other, np.zeros((), other.dtype))]
    if kind == "div" and not is_tangent:  # A quotient has the zeros of its numerator.
        return operands[:1]
    product = entries_of_product(step, operands, known)
    if product is not None:
        return [product]

    operands = _as_one_type(operands)
    if kind == "select_n" and known[0] is not None:
        return [np.choose(np.asarray(known[0], int), operands[1:])]
    if kind in (ENTRYWISE if is_tangent else _KEEP_ZEROS):
        return [union(np.stack(np.broadcast_arrays(*operands)), 0)]
    results = entries_after_move(step, operands, known)
    if results is not None:
        return results

    # No rule applies. So any entry may be nonzero, and may depend on all that the operands do.
    if not is_tangent:
        return [np.array(True)] * len(step.results)
    all_sources = union(np.array([union(sets)[()] for sets in operands], object))
    return [all_sources] * len(step.results)


def _pattern_of_constant(value: Any) -> _Pattern:
    """The mask of a constant's nonzeros. A tracer or a random key may be nonzero anywhere."""
    dtype = getattr(value, "dtype", float)
    if isinstance(value, Tracer) or jax.dtypes.issubdtype(dtype, jax.dtypes.extended):
        return _Pattern(entries=np.ones(value.shape, bool))
    return _Pattern(entries=np.asarray(np.asarray(value) != 0), known=value)


def _uniform_results(step: Step, entry: Entries) -> list[_Pattern]:
    """The step's results with this set or mask in every entry. They take no memory."""
    return [_Pattern(entries=np.broadcast_to(entry, result.shape)) for result in step.results]


def _holds_sets(entries: Entries) -> bool:
    """Whether the entries are sets of inputs, and not a mask."""
    return entries.dtype == object


def _as_sets(entries: Entries) -> Entries:
    """The entries as sets. A mask belongs to no tangent, so its sets are empty."""
    if _holds_sets(entries):
        return entries
    return np.broadcast_to(np.array(0, object), entries.shape)


def _as_one_type(arrays: list[Entries]) -> list[Entries]:
    """All the arrays as sets if any of them holds sets, and otherwise the masks as they are."""
    return list(map(_as_sets, arrays)) if any(map(_holds_sets, arrays)) else arrays


def _slice(pattern: _Pattern, index: int) -> _Pattern:
    """The pattern of `array[index]`."""
    known = None if pattern.known is None else np.asarray(pattern.known)[index]
    return _Pattern(entries=pattern.entries[index, ...], known=known)


def _stack_entries(patterns: Sequence[_Pattern]) -> Entries:
    """The entries of arrays of one shape, stacked along a new first axis."""
    return np.stack(_as_one_type([pattern.entries for pattern in patterns]))


def _stack(patterns: Sequence[_Pattern]) -> _Pattern:
    """The pattern of arrays of one shape that are stacked along a new first axis."""
    known = [pattern.known for pattern in patterns if pattern.known is not None]
    is_known = len(known) == len(patterns)
    return _Pattern(entries=_stack_entries(patterns), known=np.stack(known) if is_known else None)
