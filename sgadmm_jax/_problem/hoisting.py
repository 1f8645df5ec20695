"""Do once for a solve the costly work that depends on the scenario alone.

The flows that a load error causes are an example. The results join the scenario's data.
"""

import dataclasses
import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from .._runtime.mesh import Each
from .._tracing.graph import Graph, Step, apply, fetch
from .._tracing.traced import Form, Traced
from .problem import Problem

_LONG = 24  # Terms in each entry of a product. With fewer, it is as quick to do as to fetch.
_GROWTH, _MOST = 4, 2**26  # What may be kept: in multiples of the data, and in entries.


def gains_by_hoisting(problem: Problem) -> bool:
    """Whether there is such work, and room for its results."""
    if problem.count == 1:
        return False
    functions = _functions(problem)
    kept = sum(math.prod(form.shape) for own in _worth_keeping(functions) for form in own.values())
    data = sum(map(math.prod, functions.data_shapes))
    return 0 < kept <= min(_GROWTH * data, _MOST // problem.count)


def hoist(problem: Problem) -> PyTree:
    """The results for all scenarios."""
    functions, numbers = _functions(problem), problem.model.numbers

    def results(graph: Graph, kept: dict[int, Form], theta: PyTree) -> list[Any]:
        values = [None] * len(problem.model.decisions.shapes) + jax.tree.leaves(theta)
        for step in graph.steps if kept else ():
            operands = [fetch(operand, numbers, values) for operand in step.operands]
            moves = any(operand is None for operand in operands)
            values += [None] * len(step.results) if moves else apply(step, numbers, operands)
        return [values[k] for k in kept]

    def of_one(theta: PyTree) -> list[list[Any]]:
        pairs = zip(functions.graphs, _worth_keeping(functions), strict=True)
        with jax.disable_jit(False):  # Loops must stay loops.
            return [results(*pair, theta) for pair in pairs]

    return problem.scenarios.sweep(lambda c: (None, c.map(of_one)), width=problem.variables)[1]


def with_hoisted(problem: Problem, results: PyTree) -> Problem:
    """The same game, whose functions read the results."""
    structure = problem.model.structure._replace(functions=_reading(_functions(problem)))
    return dataclasses.replace(
        problem,
        model=dataclasses.replace(problem.model, structure=structure),
        each=Each(((problem.data, results), problem.weights)),
    )


def _functions(problem: Problem) -> Traced:
    assert isinstance(problem.model.structure.functions, Traced)
    return problem.model.structure.functions


@functools.lru_cache(64)
def _worth_keeping(functions: Traced) -> list[dict[int, Form]]:
    """For each graph, the values that costly steps make from the scenario and no decision."""
    found = []
    for graph in functions.graphs:
        own: dict[int, Form] = {}
        shapes = list(functions.input_shapes)
        # 0 for a constant, 1 for what the scenario changes, and 2 for what the decisions do.
        reach = [2] * (len(shapes) - len(functions.data_shapes)) + [1] * len(functions.data_shapes)
        for step in graph.steps:
            read = [operand for operand in step.operands if isinstance(operand, int)]
            most = max((reach[operand] for operand in read), default=0)
            if most == 1 and _is_costly(step, shapes):
                own |= {len(shapes) + k: Form(a.shape, a.dtype) for k, a in enumerate(step.results)}
            shapes += [a.shape for a in step.results]
            reach += [most] * len(step.results)
        found.append(own)
    return found


def _is_costly(step: Step, shapes: list[tuple[int, ...]]) -> bool:
    if not all(jnp.issubdtype(a.dtype, jnp.floating) for a in step.results):
        return False
    if step.primitive.name != "dot_general":
        return step.primitive.name in ("scan", "custom_linear_solve", "triangular_solve")
    sides = zip(step.operands, step.parameters.value["dimension_numbers"][0], strict=True)
    return any(
        isinstance(operand, int) and math.prod(shapes[operand][axis] for axis in summed) >= _LONG
        for operand, summed in sides
    )


@functools.lru_cache(64)
def _reading(functions: Traced) -> Traced:
    """With the kept values as further inputs. The steps that made them stay, but go unused."""
    found, inputs = _worth_keeping(functions), len(functions.input_shapes)
    places = [(k, value) for k, own in enumerate(found) for value in own]

    def moved(k: int, operands: tuple[Any, ...]) -> tuple[Any, ...]:
        def one(value: int) -> int:
            if value in found[k]:
                return inputs + places.index((k, value))
            return value if value < inputs else value + len(places)

        return tuple(one(operand) if isinstance(operand, int) else operand for operand in operands)

    graphs = tuple(
        Graph(
            tuple(step._replace(operands=moved(k, step.operands)) for step in graph.steps),
            moved(k, graph.outputs),
        )
        for k, graph in enumerate(functions.graphs)
    )
    return functions.with_inputs(graphs, [found[k][value] for k, value in places])
