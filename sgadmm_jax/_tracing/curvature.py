"""Whether a traced function has the same second derivatives in every scenario.

It does if its data enter only terms that are at most linear in the decisions, as in x^4 + price x
or (x - target)^2. The solver then takes the Hessian of a cost from one scenario, and need not
estimate it from a sample of them. So the answer must never be a wrong yes. Whatever is not
understood is taken to mix the data into all of its terms.
"""

import math
from typing import NamedTuple

from .degrees import degree_of_results
from .graph import Constant, Graph, Step, scan_parts
from .interpreter import Interpreter
from .primitives import LINEAR, PRODUCTS

# These put their operands side by side, or add them. Other linear steps of several operands may
# also take an index or a condition, by which data could choose among terms of any degree.
_SUMS = ("add", "add_any", "sub", "concatenate", "stack")
_NO_TERMS = -math.inf


def has_same_curvature(graph: Graph, *, num_decisions: int, num_data: int) -> bool:
    """Whether no output's Hessian depends on the data. The inputs are decisions, and then data."""
    inputs = [_Degrees(of_all=1, with_data=_NO_TERMS)] * num_decisions
    inputs += [_Degrees(of_all=0, with_data=0)] * num_data
    return all(output.with_data <= 1 for output in _Curvature().run(graph, inputs))


class _Degrees(NamedTuple):
    """A value's degrees in the decisions. Any above one count as infinite.

    Attributes:
        of_all: The highest degree of any of its terms.
        with_data: The highest degree of a term that has data, or minus infinity if none has.
    """

    of_all: float
    with_data: float


class _Curvature(Interpreter[_Degrees]):
    """The interpreter whose values are `_Degrees`."""

    def constant(self, operand: Constant) -> _Degrees:
        return _Degrees(of_all=0, with_data=_NO_TERMS)

    def primitive(self, step: Step, operands: list[_Degrees]) -> list[_Degrees]:
        degrees = [operand.of_all for operand in operands]
        of_all = degree_of_results(step, degrees) if any(degrees) else 0
        with_data = _degree_with_data(step, operands, of_all)
        result = _Degrees(of_all=_capped(of_all), with_data=_capped(with_data))
        return [result] * len(step.results)

    def scan(self, step: Step, operands: list[_Degrees]) -> list[_Degrees]:
        constants, carry, sequences = scan_parts(step, operands)
        return self.run_to_fixed_point(
            step.bodies[0],
            constants=constants,
            carry=carry,
            slices=sequences,
            join=_higher,
        )


def _capped(degree: float) -> float:
    """The degree, or infinity if it is above one."""
    return degree if degree <= 1 else math.inf


def _higher(a: _Degrees, b: _Degrees) -> _Degrees:
    """The degrees of a value that may be either of these two."""
    return _Degrees(of_all=max(a.of_all, b.of_all), with_data=max(a.with_data, b.with_data))


def _degree_with_data(step: Step, operands: list[_Degrees], of_all: float) -> float:
    """The highest degree of a term with data in a step's results, whose own degree is `of_all`.

    A sum keeps its operands' terms. In a product, each term with data of one factor meets all terms
    of the other. For any other step, the safe answer is that every term has data.
    """
    with_data = max((operand.with_data for operand in operands), default=_NO_TERMS)
    if with_data == _NO_TERMS:
        return _NO_TERMS
    keeps_terms = step.kind in _SUMS or (step.kind in LINEAR and len(operands) == 1)
    if keeps_terms:
        return with_data
    is_square = step.kind == "square" or (
        step.kind == "integer_pow" and step.parameters.value["y"] == 2
    )
    if is_square:
        return with_data + operands[0].of_all
    if step.kind in PRODUCTS and len(operands) == 2:
        left, right = operands
        return max(
            a.with_data + b.of_all
            for a, b in ((left, right), (right, left))
            if a.with_data > _NO_TERMS
        )
    if step.kind == "div" and operands[1] == _Degrees(of_all=0, with_data=_NO_TERMS):
        return with_data
    return of_all
