"""Derivative rules: trace those that users write, and give one to a `while_loop`.

JAX calls a custom rule only when it needs it, and by then what the rule reads may have changed. So
rules are traced along with their functions, and belong to the graph.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jax.custom_derivatives import SymbolicZero

CUSTOM = ("custom_jvp_call", "custom_vjp_call")

Function = Callable[..., list[Any]]


def has_tangent(value: Any) -> bool:
    """Whether an array, or an abstract one, is real or complex."""
    return hasattr(value, "dtype") and jnp.issubdtype(value.dtype, jnp.inexact)


def rule_of(equation: Any, still: Sequence[bool]) -> Any:
    """A jaxpr from the operands and their tangents to the results and theirs.

    Only real and complex values have tangents. It is `None` if the rule fails, or reads a value
    that is being traced. Operands that are `still` are not differentiated: JAX may have made
    operands of what the function closes over, and refuses to differentiate those.
    """
    primitive, fixed = equation.primitive, equation.params["num_consts"]
    operands = [var.aval for var in equation.invars]
    tangents = [aval for aval in operands if has_tangent(aval)]

    def bind(*operands: Any) -> list[Any]:
        return primitive.bind(*operands, **primitive.get_bind_params(equation.params))

    def rule(push: Callable[..., Any], operands: list[Any], tangents: list[Any]) -> list[Any]:
        inexact = [k for k, operand in enumerate(operands) if has_tangent(operand)]
        moving = [k for k in inexact if k >= fixed and not still[k]]
        given = [operands[k] for k in moving], [tangents[inexact.index(k)] for k in moving]
        changes, results = push(_in_some(bind, operands, moving), *given)
        return [*results, *changes]

    for push in (_forward,) if primitive.name == CUSTOM[0] else (_transposed, _by_rows):
        try:
            jaxpr = jax.make_jaxpr(rule, static_argnums=0)(push, operands, tangents)
        except Exception:  # A function that is never differentiated needs no rule that works.
            continue
        return None if any(isinstance(value, Tracer) for value in jaxpr.consts) else jaxpr
    return None


def with_rule(function: Function, rule: Function, count: int) -> Function:
    """A function with this many results, and a rule of the form that `rule_of` gives."""
    wrapped = jax.custom_jvp(function)

    @wrapped.defjvp
    def _(operands: Any, tangents: Any) -> tuple[list[Any], list[Any]]:
        both = rule(*operands, *filter(has_tangent, tangents))
        return _with_all_tangents(both[:count], both[count:])

    return wrapped


def reversible(function: Function) -> Function:
    """The function with a reverse mode, made from its Jacobian in forward mode.

    Its first argument is never differentiated.
    """
    wrapped = jax.custom_jvp(function)

    def rule(operands: Any, tangents: Any) -> tuple[list[Any], list[Any]]:
        moving = [
            k
            for k, tangent in enumerate(tangents)
            if k and has_tangent(tangent) and not isinstance(tangent, SymbolicZero)
        ]
        own = [operands[k] for k in moving]
        results = function(*operands)
        changes = [jnp.zeros_like(result) for result in results if has_tangent(result)]
        if moving:
            jacobian, _ = jax.jacfwd(_in_some(function, operands, moving), has_aux=True)(own)
            changes = _times(jacobian, [tangents[k] for k in moving], changes)
        return _with_all_tangents(results, changes)

    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped


def _in_some(function: Function, operands: Sequence[Any], places: list[int]) -> Callable[..., Any]:
    """As a function of the operands at these places: the results with tangents, and all."""

    def call(own: list[Any]) -> tuple[list[Any], list[Any]]:
        given = dict(enumerate(operands)) | dict(zip(places, own, strict=True))
        results = function(*given.values())
        return list(filter(has_tangent, results)), results

    return call


def _forward(call: Any, operands: list[Any], tangents: list[Any]) -> tuple[Any, Any]:
    return jax.jvp(call, (operands,), (tangents,), has_aux=True)[1:]


def _transposed(call: Any, operands: list[Any], tangents: list[Any]) -> tuple[Any, Any]:
    own, pull, results = jax.vjp(call, operands, has_aux=True)
    return jax.linear_transpose(pull, own)((tangents,))[0], results


def _by_rows(call: Any, operands: list[Any], tangents: list[Any]) -> tuple[Any, Any]:
    """For a reverse rule that cannot be transposed, as that of `odeint` cannot."""
    jacobian, results = jax.jacrev(call, has_aux=True)(operands)
    return _times(jacobian, tangents, list(filter(has_tangent, results))), results


def _times(jacobian: list[list[Any]], tangents: list[Any], like: list[Any]) -> list[Any]:
    def row(blocks: list[Any], result: Any) -> Any:
        terms = [jnp.tensordot(a, t, t.ndim) for a, t in zip(blocks, tangents, strict=True)]
        return sum(terms[1:], terms[0]).astype(result.dtype)

    return list(map(row, jacobian, like))


def _with_all_tangents(results: list[Any], changes: list[Any]) -> tuple[list[Any], list[Any]]:
    given = iter(changes)
    return results, [
        next(given) if has_tangent(result) else np.zeros(jnp.shape(result), jax.dtypes.float0)
        for result in results
    ]
