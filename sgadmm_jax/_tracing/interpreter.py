"""The forward walk over a `Graph`, which evaluation and every analysis share.

This is abstract interpretation: the walk runs a graph's steps in order, on values of whatever type
a subclass chooses. To evaluate a graph the values are arrays. To find a polynomial's degree they
are degrees, and the rule for a product adds them. The walk keeps the values, enters loops and
branches, and finds the fixed points of carries, so that a subclass states only its rules:

    class Depth(Interpreter[int]):
        def constant(self, operand):
            return 0

        def primitive(self, step, operands):
            return [1 + max(operands, default=0)] * len(step.results)

    Depth().run(graph, [0, 0])  # The longest chain of steps that leads to each output.

The subclasses are in `evaluation`, `degrees`, `curvature`, `dependence`, `integers` and `library`
here, in the search for kinks in `_reformulate`, and in `_problem.hoisting`.
"""

import abc
import copy
from collections.abc import Callable, Sequence
from typing import ClassVar, Generic

from .graph import Constant, Graph, Operand, Step, Value


class Interpreter(abc.ABC, Generic[Value]):
    """A walk over a graph, with one method for each kind of step.

    A rule takes a step and the values of its operands, and returns one value for each result. Only
    `constant` and `primitive` must be written. The rules for steps with bodies fall back on
    `primitive`, so an analysis treats a loop that it has no rule for as any other unknown step.

    Attributes:
        frees_dead_values: Whether a value is dropped after the last step that has it as an operand.
            This saves memory where values are large, but a rule can then not `read` older slots.
        step_index: During a run, the position of the current step in its graph.
    """

    frees_dead_values: ClassVar[bool] = False
    step_index: int
    _slots: list[Value]

    def run(self, graph: Graph, inputs: Sequence[Value]) -> list[Value]:
        """The values of the graph's outputs, given those of its inputs.

        A rule must not call this on its own interpreter, whose slots are in use. It calls
        `run_body` instead.
        """
        slots = list(inputs)
        self._slots = slots
        last_reader = _last_readers(graph) if self.frees_dead_values else None
        for index, step in enumerate(graph.steps):
            self.step_index = index
            slots += self.apply(step, list(map(self.read, step.operands)))
            if last_reader is not None:
                for operand in step.operands:
                    if isinstance(operand, int) and last_reader[operand] == index:
                        slots[operand] = None  # type: ignore[assignment]
        return list(map(self.read, graph.outputs))

    def read(self, operand: Operand) -> Value:
        """The value of a constant, or of a slot that the current run has filled."""
        return self._slots[operand] if isinstance(operand, int) else self.constant(operand)

    @property
    def next_slot(self) -> int:
        """The slot that the first result of the current step will take."""
        return len(self._slots)

    # The rules.

    def apply(self, step: Step, operands: list[Value]) -> list[Value]:
        """Hand a step to the rule for its kind. Override this for what holds of every step."""
        if not step.bodies:
            return self.primitive(step, operands)
        match step.kind:
            case "scan":
                return self.scan(step, operands)
            case "while":
                return self.while_loop(step, operands)
            case "cond":
                return self.cond(step, operands)
            case _:
                return self.custom_derivative(step, operands)

    @abc.abstractmethod
    def constant(self, operand: Constant) -> Value:
        """The value of an operand that is not a slot. It is asked for again at each use."""

    @abc.abstractmethod
    def primitive(self, step: Step, operands: list[Value]) -> list[Value]:
        """The rule for a step with no bodies, and for any step that has no rule of its own."""

    def scan(self, step: Step, operands: list[Value]) -> list[Value]:
        """The rule for a `scan`. `graph.scan_parts` splits its operands."""
        return self.primitive(step, operands)

    def while_loop(self, step: Step, operands: list[Value]) -> list[Value]:
        """The rule for a `while`. `graph.while_parts` splits its operands."""
        return self.primitive(step, operands)

    def cond(self, step: Step, operands: list[Value]) -> list[Value]:
        """The rule for a `cond`. The first operand picks a branch, which takes the others."""
        return self.primitive(step, operands)

    def custom_derivative(self, step: Step, operands: list[Value]) -> list[Value]:
        """The rule for a function with a custom derivative whose rule was traced."""
        return self.primitive(step, operands)

    # The ways in which a rule enters a step's bodies.

    def run_body(self, body: Graph, inputs: Sequence[Value]) -> list[Value]:
        """The values of the outputs of a graph inside the current step.

        A shallow copy of the interpreter runs it. The copy has its own slots, but shares the
        options, and any set or list in which the rules collect their findings.
        """
        return copy.copy(self).run(body, inputs)

    def run_branches(self, step: Step, operands: Sequence[Value]) -> list[tuple[Value, ...]]:
        """For each result of a `cond`, the value that each of its branches gives to it."""
        branches = [self.run_body(branch, operands[1:]) for branch in step.bodies]
        return list(zip(*branches, strict=True))

    def run_to_fixed_point(
        self,
        body: Graph,
        *,
        constants: Sequence[Value],
        carry: Sequence[Value],
        slices: Sequence[Value] = (),
        join: Callable[[Value, Value], Value],
    ) -> list[Value]:
        """Values for a loop's results that hold after any number of iterations, including none.

        It repeats `carry = join(carry, body(constants, carry, slices))` until the carry stays the
        same, and returns that carry followed by the body's other outputs. `join(old, new)` must
        cover both of its arguments, and must be able to change a value only finitely often.
        """
        carry = list(carry)
        while True:
            outputs = self.run_body(body, [*constants, *carry, *slices])
            joined = list(map(join, carry, outputs))
            if joined == carry:
                return carry + outputs[len(carry) :]
            carry = joined


def _last_readers(graph: Graph) -> dict[int, int]:
    """For each slot that is read, the last step that reads it. Outputs are read after all steps."""
    reads = [*(step.operands for step in graph.steps), graph.outputs]
    return {
        operand: index
        for index, operands in enumerate(reads)
        for operand in operands
        if isinstance(operand, int)
    }
