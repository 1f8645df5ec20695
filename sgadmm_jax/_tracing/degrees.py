"""The degree of a traced function as a polynomial in some of its inputs.

The solver asks for it to learn whether costs are quadratic and constraints affine, in which case
their derivatives need to be computed only once. So the degree must never be too low. A step that is
not understood makes it infinite, and so does every comparison or index that depends on the inputs.
"""

import math
from collections.abc import Sequence

import jax.numpy as jnp

from .graph import Constant, Graph, Step, scan_parts
from .interpreter import Interpreter
from .primitives import LINEAR, PRODUCTS

# No caller tells a higher degree from infinity. The cap also ends the search for a loop's degree.
_HIGHEST_FINITE_DEGREE = 2


def degrees(graph: Graph, inputs: Sequence[float], lifted: bool = False) -> list[float]:
    """The degree of each output, given that of each input. It is 0, 1, 2 or infinity.

    With `lifted`, it is the degree in the lifted game, where subgradients are variables too. Each
    `abs`, `max` and `min` has there become a new variable times a difference of its operands, and
    so raises their degree by one.
    """
    return _Degrees(lifted=lifted).run(graph, inputs)


class _Degrees(Interpreter[float]):
    """The interpreter whose values are degrees."""

    def __init__(self, *, lifted: bool) -> None:
        self._lifted = lifted

    def constant(self, operand: Constant) -> float:
        return 0

    def apply(self, step: Step, operands: list[float]) -> list[float]:
        if not any(operands):  # Any function of constants is a constant.
            return [0] * len(step.results)
        results = super().apply(step, operands)
        return [degree if degree <= _HIGHEST_FINITE_DEGREE else math.inf for degree in results]

    def primitive(self, step: Step, operands: list[float]) -> list[float]:
        if self._lifted and step.kind in ("abs", "max", "min"):
            return [max(operands) + 1]
        return [degree_of_results(step, operands)] * len(step.results)

    def scan(self, step: Step, operands: list[float]) -> list[float]:
        constants, carry, sequences = scan_parts(step, operands)
        return self.run_to_fixed_point(
            step.bodies[0], constants=constants, carry=carry, slices=sequences, join=max
        )

    def cond(self, step: Step, operands: list[float]) -> list[float]:
        if operands[0]:  # The inputs choose the branch.
            return [math.inf] * len(step.results)
        return [max(in_branches) for in_branches in self.run_branches(step, operands)]


def degree_of_results(step: Step, operands: list[float]) -> float:
    """The degree of a primitive's results, where some operand's degree is positive."""
    kind = step.kind
    if kind in LINEAR:
        return max(operands)
    if kind in PRODUCTS:
        return sum(operands)
    if kind == "square":
        return 2 * operands[0]
    if kind == "integer_pow" and step.parameters.value["y"] > 0:
        return step.parameters.value["y"] * operands[0]
    if kind == "convert_element_type" and jnp.issubdtype(step.results[0].dtype, jnp.floating):
        return operands[0]
    if kind == "div" and not operands[1]:
        return operands[0]
    if kind in ("triangular_solve", "custom_linear_solve") and not any(operands[:-1]):
        return operands[-1]  # The matrix is constant, and the right-hand side comes last.
    return math.inf
