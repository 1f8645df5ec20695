"""The degree of a traced function as a polynomial in some of its inputs.

A step that is not understood makes it infinite, so it is never too low. That includes every
comparison and index that depends on those inputs.
"""

import math
from collections.abc import Sequence

import jax.numpy as jnp

from .graph import Graph, Step, scan_parts
from .primitives import LINEAR, PRODUCTS

_HIGHEST = 2  # That is worth telling from infinity.


def degrees(graph: Graph, inputs: Sequence[float], lifted: bool = False) -> list[float]:
    """Of each output, given that of each input. If `lifted`, a kink is a slope times a gap."""
    known = list(inputs)

    def of(operands: Sequence[object]) -> list[float]:
        return [known[operand] if isinstance(operand, int) else 0 for operand in operands]

    for step in graph.steps:
        operands = of(step.operands)
        found = _step(step, operands, lifted) if any(operands) else [0] * len(step.results)
        known += [degree if degree <= _HIGHEST else math.inf for degree in found]
    return of(graph.outputs)


def _step(step: Step, operands: list[float], lifted: bool) -> Sequence[float]:
    name, count = step.kind, len(step.results)
    if name == "scan":
        fixed, carry, along = scan_parts(step, operands)
        while True:
            results = degrees(step.bodies[0], fixed + carry + along, lifted)
            before, carry = carry, list(map(max, carry, results))
            if carry == before:
                return carry + results[len(carry) :]
    if name == "cond" and step.bodies and not operands[0]:
        branches = [degrees(body, operands[1:], lifted) for body in step.bodies]
        return list(map(max, zip(*branches, strict=True)))
    if lifted and name in ("abs", "max", "min"):
        return [max(operands) + 1]
    return [_of_plain_step(step, operands)] * count


def _of_plain_step(step: Step, operands: list[float]) -> float:
    name = step.kind
    if name in LINEAR:
        return max(operands)
    if name in PRODUCTS:
        return sum(operands)
    if name == "square":
        return 2 * operands[0]
    if name == "integer_pow" and step.parameters.value["y"] > 0:
        return step.parameters.value["y"] * operands[0]
    if name == "convert_element_type" and jnp.issubdtype(step.results[0].dtype, jnp.floating):
        return operands[0]
    if name == "div" and not operands[1]:
        return operands[0]
    if name in ("triangular_solve", "custom_linear_solve") and not any(operands[:-1]):
        return operands[-1]
    return math.inf
