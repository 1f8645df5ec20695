"""Run a `Graph` on arrays, as `jax.core.eval_jaxpr` runs a jaxpr.

`Traced.call` evaluates the user's functions in this way, inside every compiled program. The values
are those of the user's own code, but three kinds of step are written differently, to suit the
solver's derivatives:

- A sine or a cosine becomes a `waves.wave`, which XLA does not compute again for each use.
- A product of a matrix and a vector takes the vector first, which saves a transpose under `vmap`.
- A `while` loop gets a reverse mode, which JAX does not give it.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from . import rules, waves
from .graph import ArrayRef, Constant, Graph, Numbers, ScalarRef, Step, scan_parts, while_parts
from .interpreter import Interpreter


class Evaluator(Interpreter[Array]):
    """The interpreter whose values are arrays. Constants may be NumPy arrays or Python numbers.

    Args:
        numbers: The constants that were taken out of the graph.
    """

    def __init__(self, numbers: Numbers) -> None:
        self.numbers = numbers

    def run_body(self, body: Graph, inputs: Sequence[Array]) -> list[Array]:
        """Evaluate a body plainly, even if a subclass changes some steps of the outer graph."""
        return Evaluator(self.numbers).run(body, inputs)

    def constant(self, operand: Constant) -> Array:
        if isinstance(operand, ScalarRef):
            number = jax.lax.index_in_dim(self.numbers.scalars, operand.position, keepdims=False)
            return jax.lax.convert_element_type(number, operand.dtype)
        if isinstance(operand, ArrayRef):
            return self.numbers.arrays[operand.position]
        return operand.value

    def primitive(self, step: Step, operands: list[Array]) -> list[Array]:
        name, parameters = step.primitive.name, step.parameters.value
        if name in waves.FUNCTIONS:
            return [waves.wave(name, *operands)]
        if name == "dot_general" and _is_matrix_times_vector(step, operands):
            # With the vector first, a `vmap` gives the product with its batch axis first, and so
            # needs no transpose.
            swapped = tuple(pair[::-1] for pair in parameters["dimension_numbers"])
            return bind(step, operands[::-1], parameters | {"dimension_numbers": swapped})
        if (
            name in rules.CUSTOM_DERIVATIVES
        ):  # Its rule was not traced, so JAX gets the original call back.
            return bind(step, operands, parameters["original"])
        return bind(step, operands)

    def scan(self, step: Step, operands: list[Array]) -> list[Array]:
        body = functools.partial(self.run_body, step.bodies[0])
        return scan_with_body(step, _as_arrays(operands), body)

    def while_loop(self, step: Step, operands: list[Array]) -> list[Array]:
        loop = rules.with_reverse_mode(functools.partial(_while_loop, step))
        return loop(self.numbers, *_as_arrays(operands))

    def cond(self, step: Step, operands: list[Array]) -> list[Array]:
        index, *inputs = _as_arrays(operands)
        branches = [functools.partial(self.run_body, branch, inputs) for branch in step.bodies]
        return jax.lax.switch(index, branches)

    def custom_derivative(self, step: Step, operands: list[Array]) -> list[Array]:
        function, rule = map(_as_function, step.bodies)
        with_rule = rules.with_rule(function, rule, num_results=len(step.results))
        return with_rule(*_as_arrays(operands))


def bind(
    step: Step, operands: Sequence[Any], parameters: dict[str, Any] | None = None
) -> list[Array]:
    """Apply the step's primitive to the operands, with its own parameters unless given others."""
    primitive = step.primitive
    bind_parameters = primitive.get_bind_params(parameters or step.parameters.value)
    results = primitive.bind(*operands, **bind_parameters)
    return list(results) if primitive.multiple_results else [results]


def scan_with_body(
    step: Step, operands: Sequence[Array], body: Callable[[list[Array]], list[Array]]
) -> list[Array]:
    """The results of a `scan` step, with a function in the place of its body.

    The function maps the constants, the carry and the slices to the next carry and the outputs that
    are stacked. A caller may append sequences to the operands, and outputs to those of the body.
    """
    constants, first_carry, sequences = scan_parts(step, operands)

    def iterate(carry: list[Array], slices: list[Array]) -> tuple[list[Array], list[Array]]:
        outputs = body(constants + carry + slices)
        return outputs[: len(carry)], outputs[len(carry) :]

    options = {name: step.parameters.value[name] for name in ("length", "reverse", "unroll")}
    last_carry, stacked = jax.lax.scan(iterate, first_carry, sequences, **options)
    return last_carry + stacked


def _as_arrays(values: Sequence[Array]) -> list[Array]:
    """The values as JAX arrays, including any that are NumPy arrays or Python numbers."""
    return [jnp.asarray(value) for value in values]


def _is_matrix_times_vector(step: Step, operands: Sequence[Array]) -> bool:
    """Whether a `dot_general` takes a matrix and then a vector, and gives a vector."""
    return step.results[0].ndim == 1 and [np.ndim(operand) for operand in operands] == [2, 1]


def _as_function(graph: Graph) -> Callable[..., list[Array]]:
    """A graph that has had no numbers taken out, as a function of its inputs."""

    def function(*inputs: Array) -> list[Array]:
        no_numbers = Numbers(scalars=np.zeros(0), arrays=())
        with jax.disable_jit(False):  # JAX calls a rule at any time, and its loops must stay loops.
            return _as_arrays(Evaluator(no_numbers).run(graph, inputs))

    return function


@jax.disable_jit(False)
def _while_loop(step: Step, numbers: Numbers, *operands: Array) -> list[Array]:
    """The results of a `while` step.

    If the user wrapped the loop in a `vmap`, its test gives a flag for each lane. The loop then
    runs until all are done, and a lane that is done keeps its carry. `jit` is switched on, since
    JAX may call this from a derivative rule at any time, and would otherwise unroll the loop.
    """
    test, body = step.bodies
    parts = while_parts(step, operands)
    is_batched = step.parameters.value["is_batched"]

    def is_running(carry: list[Array]) -> Array:
        return Evaluator(numbers).run(test, parts.test_constants + carry)[0]

    def iterate(carry: list[Array]) -> list[Array]:
        new_carry = Evaluator(numbers).run(body, parts.body_constants + carry)
        if not is_batched:
            return new_carry
        flags = is_running(carry)
        batch_axes = range(flags.ndim)
        return [
            jax.lax.select(jax.lax.broadcast_in_dim(flags, old.shape, batch_axes), new, old)
            for new, old in zip(new_carry, carry, strict=True)
        ]

    return jax.lax.while_loop(lambda carry: jnp.any(is_running(carry)), iterate, parts.carry)
