"""The shared walk over a graph, tried with small interpreters of the tests' own."""

import operator

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from sgadmm_jax._tracing.graph import scan_parts, while_parts
from sgadmm_jax._tracing.interpreter import Interpreter
from sgadmm_jax._tracing.reader import Reader


def graph_of(function, *arguments):
    return Reader().read(jax.make_jaxpr(function)(*arguments))


class Expressions(Interpreter):
    """Writes each value out as text. It has only the two rules that every interpreter needs."""

    def constant(self, operand):
        return "c"

    def primitive(self, step, operands):
        return [f"{step.kind}({', '.join(operands)})"] * len(step.results)


class Sources(Interpreter):
    """Finds the set of inputs that each value comes from, through loops and branches."""

    def __init__(self):
        self.visited = []

    def constant(self, operand):
        return set()

    def primitive(self, step, operands):
        self.visited.append(step.kind)
        return [set().union(*operands)] * len(step.results)

    def scan(self, step, operands):
        constants, carry, sequences = scan_parts(step, operands)
        return self.run_to_fixed_point(
            step.bodies[0], constants=constants, carry=carry, slices=sequences, join=operator.or_
        )

    def while_loop(self, step, operands):
        parts = while_parts(step, operands)
        return self.run_to_fixed_point(
            step.bodies[1], constants=parts.body_constants, carry=parts.carry, join=operator.or_
        )

    def cond(self, step, operands):
        return [set().union(*in_branches) for in_branches in self.run_branches(step, operands)]


@jax.custom_jvp
def doubled(x):
    return x + x


doubled.defjvp(lambda primals, tangents: (doubled(*primals), 2 * tangents[0]))

WITH_BODIES = {
    "scan": lambda x: jax.lax.scan(lambda carry, _: (carry * carry, None), x, length=3)[0],
    "while_loop": lambda x: jax.lax.while_loop(lambda carry: carry > 1, jnp.sqrt, x),
    "cond": lambda x: jax.lax.cond(x > 0, jnp.exp, jnp.tanh, x),
    "custom_derivative": doubled,
}


def test_outputs_may_be_results_inputs_or_constants():
    graph = graph_of(lambda x, y: (jnp.exp(x) * y + 2.0, y, 3.0), 1.0, 1.0)
    assert Expressions().run(graph, ["x", "y"]) == ["add(mul(exp(x), y), c)", "y", "c"]


@pytest.mark.parametrize("rule", WITH_BODIES)
def test_a_step_with_bodies_goes_to_its_own_rule(rule):
    with_rule = type("WithRule", (Expressions,), {rule: lambda self, step, operands: [rule]})
    assert with_rule().run(graph_of(WITH_BODIES[rule], 1.0), ["x"]) == [rule]


@pytest.mark.parametrize("rule", WITH_BODIES)
def test_a_step_with_no_rule_of_its_own_is_a_primitive(rule):
    graph = graph_of(WITH_BODIES[rule], 1.0)
    (output,) = Expressions().run(graph, ["x"])
    assert output.startswith(f"{graph.steps[-1].kind}(")


def test_a_scan_reaches_its_fixed_point_however_late_a_source_arrives():
    def shift_register(a, b, c, sequence):
        def shift(carry, entry):
            return (entry, carry[0], carry[1]), carry[2]

        return jax.lax.scan(shift, (a, b, c), sequence)

    graph = graph_of(shift_register, *np.ones(3), np.ones(5))
    outputs = Sources().run(graph, [{"a"}, {"b"}, {"c"}, {"s"}])
    assert outputs == [set("as"), set("abs"), set("abcs"), set("abcs")]


def test_a_while_loop_keeps_the_constants_of_its_test_from_its_body():
    def grow(start, limit, factor):
        return jax.lax.while_loop(lambda x: x < limit, lambda x: x * factor, start)

    outputs = Sources().run(graph_of(grow, *np.ones(3)), [{"start"}, {"limit"}, {"factor"}])
    assert outputs == [{"start", "factor"}]


def test_the_branches_are_gathered_by_result():
    def choose(flag, a, b, c):
        return jax.lax.cond(flag, lambda: (-a, -b), lambda: (-a, -c))

    outputs = Sources().run(graph_of(choose, True, *np.ones(3)), [{"flag"}, {"a"}, {"b"}, {"c"}])
    assert outputs == [{"a"}, {"b", "c"}]


def test_a_body_adds_to_the_findings_of_its_caller():
    interpreter = Sources()
    interpreter.run(graph_of(WITH_BODIES["cond"], 1.0), [{"x"}])
    assert {"exp", "tanh"} <= set(interpreter.visited)


def test_a_body_leaves_the_place_of_its_caller_alone():
    class Places(Expressions):
        def scan(self, step, operands):
            self.run_body(step.bodies[0], ["inner"])
            return [(self.step_index, self.next_slot, self.read(0))]

    graph = graph_of(lambda x: WITH_BODIES["scan"](jnp.tanh(jnp.exp(x))), np.float64(1))
    assert Places().run(graph, ["outer"]) == [(2, 3, "outer")]


@pytest.mark.parametrize(
    ("frees", "expected"),
    [(False, ["x", "exp(x)", "tanh(exp(x))"]), (True, [None, "exp(x)", None])],
)
def test_dead_values_are_freed_on_request_but_outputs_are_not(frees, expected):
    class Freeing(Expressions):
        frees_dead_values = frees

    def function(x):
        y = jnp.exp(x)
        return y, -jnp.tanh(y)

    interpreter = Freeing()
    interpreter.run(graph_of(function, 1.0), ["x"])
    assert [interpreter.read(slot) for slot in range(3)] == expected
