"""Bound the integers that a graph computes, to tell whether 32 bits can hold them.

Without `jax_enable_x64`, JAX narrows the user's 64-bit integer data to 32 bits, and arithmetic that
was right in NumPy may then wrap around silently. `prepare` calls `overflowing_inputs` to refuse
such a game. The *watched* inputs are the fields of the data that were narrowed.

The method is interval arithmetic on magnitudes. It is an estimate and no proof: a loop's body is
followed only once, and a step with no rule is taken to make nothing larger.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from .._runtime.arrays import concrete_or_none
from .graph import ArrayRef, Constant, Graph, Numbers, Opaque, Step, scan_parts, while_parts
from .interpreter import Interpreter

LARGEST_INT32 = 2**31 - 1  # The largest integer of 32 bits.
_MOST_BITS = (
    64  # Powers and shifts are cut off here, far above `LARGEST_INT32`, to keep the floats finite.
)


class IntegerInput(NamedTuple):
    """What is known of one input of a graph.

    Attributes:
        name: The name by which to report it, or `None` if it is not watched.
        magnitude: The largest absolute value of an entry.
        size: The number of entries.
    """

    name: str | None
    magnitude: float
    size: int


class _Bound(NamedTuple):
    """What is known of an array.

    Attributes:
        magnitude: The largest absolute value of an entry. It is 1 if they are not integers.
        size: The number of entries.
        sources: The names of the watched inputs from which integer arithmetic leads to the array.
    """

    magnitude: float
    size: int
    sources: frozenset[str] = frozenset()


_UNKNOWN_CONSTANT = _Bound(magnitude=1, size=1)


def overflowing_inputs(graph: Graph, numbers: Numbers, inputs: Sequence[IntegerInput]) -> list[str]:
    """The names of the watched inputs whose integer arithmetic may pass `LARGEST_INT32`."""
    bounds = [
        _Bound(magnitude=magnitude, size=size, sources=frozenset([name] if name else []))
        for name, magnitude, size in inputs
    ]
    interpreter = _IntegerBounds(numbers)
    interpreter.run(graph, bounds)
    return sorted(interpreter.overflowing)


class _IntegerBounds(Interpreter[_Bound]):
    """The interpreter whose values are bounds. All results of a step share one magnitude.

    Attributes:
        overflowing: The watched inputs that have led to a magnitude above `LARGEST_INT32` so far.
    """

    def __init__(self, numbers: Numbers) -> None:
        self._numbers = numbers
        self.overflowing: set[str] = set()

    def constant(self, operand: Constant) -> _Bound:
        if isinstance(operand, Opaque):
            array = concrete_or_none(operand.value)
        elif isinstance(operand, ArrayRef) and jnp.issubdtype(operand.dtype, jnp.integer):
            array = concrete_or_none(self._numbers.arrays[operand.position])
        else:
            array = None
        if array is None or array.dtype.kind not in "iu":
            return _UNKNOWN_CONSTANT
        return _Bound(magnitude=float(np.abs(array.astype(float)).max(initial=0)), size=array.size)

    def apply(self, step: Step, operands: list[_Bound]) -> list[_Bound]:
        if any(operand.sources for operand in operands):
            return super().apply(step, operands)
        # Arithmetic that reads no watched input is not checked, and passes its magnitudes on.
        return _result_bounds(step, max(1, _largest(operands)), sources=frozenset())

    def primitive(self, step: Step, operands: list[_Bound]) -> list[_Bound]:
        return self._check_results(step, operands, _magnitude_of_results(step, operands))

    def scan(self, step: Step, operands: list[_Bound]) -> list[_Bound]:
        """Assume that the carry grows in every iteration by as much as it does in the first."""
        outputs = self.run_body(step.bodies[0], operands)
        carry = scan_parts(step, operands).carry
        changes = [new.magnitude - old.magnitude for old, new in zip(carry, outputs, strict=False)]
        later_growth = max([0, *changes]) * (step.parameters.value["length"] - 1)
        return self._check_results(step, operands, _largest(outputs) + later_growth)

    def while_loop(self, step: Step, operands: list[_Bound]) -> list[_Bound]:
        """Follow one iteration, since their number is not known."""
        parts = while_parts(step, operands)
        outputs = self.run_body(step.bodies[1], parts.body_constants + parts.carry)
        return self._check_results(step, operands, _largest(outputs))

    def cond(self, step: Step, operands: list[_Bound]) -> list[_Bound]:
        magnitude = max(map(_largest, self.run_branches(step, operands)), default=0)
        return self._check_results(step, operands, magnitude)

    def custom_derivative(self, step: Step, operands: list[_Bound]) -> list[_Bound]:
        outputs = self.run_body(step.bodies[0], operands)
        return self._check_results(step, operands, _largest(outputs))

    def _check_results(self, step: Step, operands: list[_Bound], magnitude: float) -> list[_Bound]:
        """The bounds of results of this magnitude. If it is too large, their sources are noted."""
        sources = frozenset().union(*(operand.sources for operand in operands))
        if magnitude > LARGEST_INT32 and any(map(_is_signed_integer, step.results)):
            self.overflowing.update(sources)
        return _result_bounds(step, min(magnitude, LARGEST_INT32), sources=sources)


def _largest(bounds: Sequence[_Bound]) -> float:
    """The largest magnitude among the bounds, or zero if there are none."""
    return max([bound.magnitude for bound in bounds], default=0)


def _is_signed_integer(result: object) -> bool:
    """Whether an abstract value is an array of signed integers. A token has no type at all."""
    dtype = getattr(result, "dtype", None)
    return dtype is not None and jnp.issubdtype(dtype, jnp.signedinteger)


def _result_bounds(step: Step, magnitude: float, sources: frozenset[str]) -> list[_Bound]:
    """A bound for each of the step's results. Only signed integers get the magnitude."""
    bounds = []
    for result in step.results:
        size = getattr(result, "size", 1)
        if _is_signed_integer(result):
            bounds.append(_Bound(magnitude=magnitude, size=size, sources=sources))
        else:
            bounds.append(_Bound(magnitude=1, size=size))
    return bounds


def _magnitude_of_results(step: Step, operands: list[_Bound]) -> float:
    """The largest magnitude that a primitive may give, if its results are integers."""
    first = operands[0]
    magnitudes = [operand.magnitude for operand in operands]
    match step.primitive.name:
        case "add" | "sub":
            return sum(magnitudes)
        case "mul" | "square":
            return magnitudes[0] * magnitudes[-1]
        case "reduce_sum":
            return first.magnitude * _terms_per_entry(step, first)
        case "cumsum" | "dot_general":
            return math.prod(magnitudes) * first.size
        case "integer_pow":
            return _power(first.magnitude, step.parameters.value["y"])
        case "reduce_prod":
            return _power(first.magnitude, _terms_per_entry(step, first))
        case "cumprod":
            return _power(first.magnitude, first.size)
        case "shift_left":
            return first.magnitude * 2.0 ** min(magnitudes[1], _MOST_BITS)
        case "gather" | "dynamic_slice" | "div":
            return first.magnitude
        case "rem":
            return min(magnitudes)
        case _:
            return max(magnitudes)


def _terms_per_entry(reduction: Step, operand: _Bound) -> float:
    """How many entries of its operand a reduction combines into each entry of its result."""
    return operand.size / max(reduction.results[0].size, 1)


def _power(magnitude: float, exponent: float) -> float:
    """`max(magnitude, 1) ** exponent`, but at most `2 ** _MOST_BITS`."""
    return 2.0 ** min(math.log2(max(magnitude, 1)) * exponent, _MOST_BITS)
