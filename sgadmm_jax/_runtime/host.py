"""Run a graph in NumPy. On small matrices that needs no compiler, and is as fast as a hasty one.

Each graph becomes a Python function with a line for each step. Steps on constants are done at
once, and a broadcast is left to NumPy for as long as only elementwise steps use it.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from .graph import Graph, Opaque, Step
from .host_rules import ELEMENTWISE, FUNCTIONS, Unsupported, expression
from .lifting import Lifter


class _Value(NamedTuple):
    name: str
    shape: tuple[int, ...]
    held: tuple[int, ...]  # The shape of the NumPy array, which broadcasts to `shape`.
    dtype: Any
    constant: bool


def translate(graph: Graph, inputs: Sequence[Any]) -> Callable[..., list[Any]]:
    """A function of NumPy arrays shaped like `inputs`. It raises `Unsupported` if there is none."""
    writer = _Writer()
    given = [writer.variable(a.shape, a.shape, a.dtype) for a in inputs]
    results = [writer.whole(value) for value in writer.graph(graph, given)]
    source = [f"def run({_names(given)}):", *writer.lines, f" return [{_names(results)}]"]
    exec(compile("\n".join(source), "<sgadmm_jax stage>", "exec"), writer.scope)
    return writer.scope["run"]


def _names(values: Sequence[_Value]) -> str:
    return "".join(f"{value.name}, " for value in values)


class _Writer:
    def __init__(self) -> None:
        self.scope: dict[str, Any] = dict(FUNCTIONS)
        self.lines: list[str] = []
        self.depth, self.count = 1, 0

    def variable(self, shape: Any, held: Any, dtype: Any, constant: bool = False) -> _Value:
        self.count += 1
        return _Value(f"v{self.count}", shape, held, dtype, constant)

    def line(self, text: str) -> None:
        self.lines.append(" " * self.depth + text)

    def assign(self, results: list[_Value], text: str, unpack: bool = False) -> list[_Value]:
        statement = f"{_names(results) if unpack else results[0].name} = {text}"
        if results[0].constant:
            with np.errstate(all="ignore"):
                exec(statement, self.scope)
        else:
            self.line(statement)
        return results

    def whole(self, value: _Value) -> _Value:
        """The value as an array of its full shape."""
        if value.held == value.shape:
            return value
        result = self.variable(value.shape, value.shape, value.dtype, value.constant)
        return self.assign([result], f"spread({value.name}, {value.shape})")[0]

    def graph(self, graph: Graph, inputs: Sequence[_Value]) -> list[_Value]:
        values = list(inputs)

        def fetch(operand: Any) -> _Value:
            if isinstance(operand, int):
                return values[operand]
            assert isinstance(operand, Opaque)
            array = np.asarray(operand.value, operand.key[1])
            value = self.variable(array.shape, array.shape, array.dtype, True)
            self.scope[value.name] = array[()]
            return value

        for step in graph.steps:
            values += self.step(step, [fetch(operand) for operand in step.operands])
        return [fetch(output) for output in graph.outputs]

    def step(self, step: Step, operands: list[_Value]) -> list[_Value]:
        name, given = step.primitive.name, step.parameters.value
        if step.bodies:
            return self.control(step, operands)
        if name in ("custom_jvp_call", "custom_vmap_call"):  # No transformation reaches here.
            body = given["call_jaxpr" if "call_jaxpr" in given else "call"]
            return self.graph(Lifter().read(body, lift=False), operands)
        if name == "optimization_barrier":
            return operands
        constant, (first, *_) = all(value.constant for value in operands), step.results
        held = None
        if name == "broadcast_in_dim":
            sizes = dict(zip(given["broadcast_dimensions"], operands[0].held, strict=False))
            held = tuple(sizes.get(axis, 1) for axis in range(first.ndim)) if sizes else ()
            if held == operands[0].held:
                return [operands[0]._replace(shape=first.shape)]
            text = f"{operands[0].name}.reshape({held})"
        elif name in ELEMENTWISE:
            held = np.broadcast_shapes(*(value.held for value in operands))
            if name == "select_n" and not operands[0].held:  # A choice between whole arrays.
                operands[1:] = [v if v.held == held else self.whole(v) for v in operands[1:]]
                held = operands[1].held if operands[1].held == operands[-1].held else first.shape
                operands[1:] = [v if v.held == held else self.whole(v) for v in operands[1:]]
            text = expression(step, operands)
        else:
            text = expression(step, [self.whole(value) for value in operands])
        results = [
            self.variable(a.shape, a.shape if held is None else held, a.dtype, constant)
            for a in step.results
        ]
        return self.assign(results, text, step.primitive.multiple_results)

    def control(self, step: Step, operands: list[_Value]) -> list[_Value]:
        results = [self.variable(a.shape, a.shape, a.dtype) for a in step.results]

        def store(values: Sequence[_Value]) -> None:
            values = [self.whole(value) for value in values]
            self.line(f"{_names(results)} = {_names(values)}" if results else "pass")

        if step.primitive.name == "cond":
            for k, body in enumerate(step.bodies):
                self.line(f"if {operands[0].name} == {k}:")
                self.depth += 1
                store(self.graph(body, operands[1:]))
                self.depth -= 1
        elif step.primitive.name == "while":
            a = step.parameters.value["cond_nconsts"]
            b = a + step.parameters.value["body_nconsts"]
            store(operands[b:])
            self.line("while True:")
            self.depth += 1
            self.line(f"if not {self.graph(step.bodies[0], operands[:a] + results)[0].name}: break")
            store(self.graph(step.bodies[1], operands[a:b] + results))
            self.depth -= 1
        else:
            raise Unsupported(step.primitive.name)
        return results
