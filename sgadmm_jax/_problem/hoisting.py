"""Do once for a solve the costly work that depends on the scenario alone.

The solver evaluates the user's functions many times at the same scenarios. Some of their work does
not depend on the decisions: the power flows that a load error causes are an example. This module
moves such work out of the solver's loop, as a compiler hoists loop invariants.

The solve asks `gains_by_hoisting` whether that will pay. `hoist` then computes the results for
every scenario, and `with_hoisted` adds them to the data and makes the functions read them.

Each function has been traced to a *graph*, which is a list of *steps* like the equations of a
jaxpr. A *slot* is the number of a value in a graph: first its inputs, and then the steps' results.
"""

import dataclasses
import enum
import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from .._runtime.mesh import PerScenario
from .._tracing.evaluation import Evaluator
from .._tracing.graph import Constant, Graph, Operand, Step
from .._tracing.interpreter import Interpreter
from .._tracing.traced import ArraySpec, Traced
from .problem import Problem

# A product with fewer terms in each entry is as quick to compute as to fetch from memory.
_FEWEST_TERMS = 24
# The hoisted results are stored for every scenario. They may take at most so many times the memory
# of the data, and at most so many entries for all scenarios together.
_MOST_GROWTH = 4
_MOST_ENTRIES = 2**26
# The primitives that are worth hoisting whatever their size.
_ALWAYS_COSTLY = ("scan", "custom_linear_solve", "triangular_solve")

# The values of one graph that are to be hoisted: the shape and the type of each, by its slot.
_Hoisted = dict[int, ArraySpec]


def gains_by_hoisting(problem: Problem) -> bool:
    """Whether the functions do costly work on the scenario alone, and its results fit in memory."""
    if problem.num_scenarios == 1:
        return False
    functions = _functions(problem)
    specs = [spec for hoisted in _values_to_hoist(functions) for spec in hoisted.values()]
    hoisted_size = sum(math.prod(spec.shape) for spec in specs)
    data_size = sum(map(math.prod, functions.data_shapes))
    room_per_scenario = min(_MOST_GROWTH * data_size, _MOST_ENTRIES // problem.num_scenarios)
    return 0 < hoisted_size <= room_per_scenario


def hoist(problem: Problem) -> PyTree:
    """The hoisted values of each function, with a leading axis for the scenarios."""
    functions = _functions(problem)
    no_decisions: list[Any] = [None] * len(problem.model.decisions.shapes)

    def of_function(graph: Graph, hoisted: _Hoisted, theta: PyTree) -> list[Array]:
        if not hoisted:
            return []
        evaluator = _PartialEvaluator(problem.model.numbers)
        inputs = no_decisions + jax.tree.leaves(theta)
        return evaluator.run(graph._replace(outputs=tuple(hoisted)), inputs)

    def of_scenario(theta: PyTree) -> list[list[Array]]:
        pairs = zip(functions.graphs, _values_to_hoist(functions), strict=True)
        with jax.disable_jit(False):  # With `jit` switched off, JAX would unroll the loops.
            return [of_function(graph, hoisted, theta) for graph, hoisted in pairs]

    _, results = problem.scenarios.sweep(
        lambda chunk: (None, chunk.map(of_scenario)), width=problem.num_variables
    )
    return results


def with_hoisted(problem: Problem, results: PyTree) -> Problem:
    """The same game, with the `results` of `hoist` in its data and functions that read them."""
    functions = _with_hoisted_inputs(_functions(problem))
    structure = problem.model.structure._replace(functions=functions)
    return dataclasses.replace(
        problem,
        model=dataclasses.replace(problem.model, structure=structure),
        per_scenario=PerScenario(((problem.data, results), problem.weights)),
    )


def _functions(problem: Problem) -> Traced:
    """The problem's functions, which must be the user's own, and not a reformulation of them."""
    functions = problem.model.structure.functions
    assert isinstance(functions, Traced)
    return functions


class _PartialEvaluator(Evaluator):
    """Evaluates the steps whose operands are all known. `None` stands for an unknown value."""

    def apply(self, step: Step, operands: list[Any]) -> list[Any]:
        if any(operand is None for operand in operands):
            return [None] * len(step.results)
        return super().apply(step, operands)


class _Source(enum.IntEnum):
    """What a value depends on. A result has the highest source among its operands."""

    CONSTANTS = 0
    SCENARIO = 1
    DECISIONS = 2


class _Origin(NamedTuple):
    """What the search knows of a value.

    Attributes:
        source: What it depends on.
        shape: Its shape, or `None` if it is one of the graph's constants.
    """

    source: _Source
    shape: tuple[int, ...] | None


class _HoistingSearch(Interpreter[_Origin]):
    """The interpreter that finds what to hoist. A loop is hoisted whole or not at all.

    Attributes:
        hoisted: The results of costly steps that depend on the scenario and on no decision.
    """

    def __init__(self) -> None:
        self.hoisted: _Hoisted = {}

    def constant(self, operand: Constant) -> _Origin:
        return _Origin(source=_Source.CONSTANTS, shape=None)

    def primitive(self, step: Step, operands: list[_Origin]) -> list[_Origin]:
        source = max((operand.source for operand in operands), default=_Source.CONSTANTS)
        if source == _Source.SCENARIO and _is_costly(step, operands):
            for slot, result in enumerate(step.results, start=self.next_slot):
                self.hoisted[slot] = ArraySpec(shape=result.shape, dtype=result.dtype)
        return [_Origin(source=source, shape=result.shape) for result in step.results]


@functools.lru_cache(64)
def _values_to_hoist(functions: Traced) -> list[_Hoisted]:
    """For each graph, the values that costly steps make from the scenario and no decision."""
    num_decisions = len(functions.input_shapes) - len(functions.data_shapes)
    inputs = [
        _Origin(source=_Source.DECISIONS if k < num_decisions else _Source.SCENARIO, shape=shape)
        for k, shape in enumerate(functions.input_shapes)
    ]
    hoisted_by_graph = []
    for graph in functions.graphs:
        search = _HoistingSearch()
        search.run(graph, inputs)
        hoisted_by_graph.append(search.hoisted)
    return hoisted_by_graph


def _is_costly(step: Step, operands: Sequence[_Origin]) -> bool:
    """Whether a step is a scan, a linear solve or a long product, with floating-point results."""
    if not all(jnp.issubdtype(result.dtype, jnp.floating) for result in step.results):
        return False
    if step.primitive.name != "dot_general":
        return step.primitive.name in _ALWAYS_COSTLY
    summed_axes, _ = step.parameters.value["dimension_numbers"]
    return any(
        math.prod(operand.shape[axis] for axis in axes) >= _FEWEST_TERMS
        for operand, axes in zip(operands, summed_axes, strict=True)
        if operand.shape is not None
    )


@functools.lru_cache(64)
def _with_hoisted_inputs(functions: Traced) -> Traced:
    """The same functions, which take the hoisted values of all of them as further inputs.

    The steps that computed those values stay in the graphs. Nothing reads their results any more,
    so the compiler drops them.
    """
    hoisted_by_graph = _values_to_hoist(functions)
    specs = [spec for hoisted in hoisted_by_graph for spec in hoisted.values()]
    num_inputs = len(functions.input_shapes)
    graphs = []
    next_input = num_inputs
    for graph, hoisted in zip(functions.graphs, hoisted_by_graph, strict=True):
        replacements = {slot: next_input + k for k, slot in enumerate(hoisted)}
        next_input += len(hoisted)
        graphs.append(
            _add_inputs(graph, num_old=num_inputs, num_new=len(specs), replacements=replacements)
        )
    return functions.with_more_inputs(tuple(graphs), specs)


def _add_inputs(graph: Graph, *, num_old: int, num_new: int, replacements: dict[int, int]) -> Graph:
    """The graph with new inputs after its old ones, which shifts the slots of all its results.

    Whatever read a slot s among the `replacements` reads the input `replacements[s]` instead.
    """

    def renumber(operand: Operand) -> Operand:
        if not isinstance(operand, int) or operand < num_old:
            return operand
        return replacements.get(operand, operand + num_new)

    steps = [step._replace(operands=tuple(map(renumber, step.operands))) for step in graph.steps]
    return Graph(steps=tuple(steps), outputs=tuple(map(renumber, graph.outputs)))
