"""Derivative rules: trace those that the user has written, and give one to a `while_loop`.

JAX calls the rule of a `custom_jvp` or a `custom_vjp` only when it needs it. By then, a variable
that the rule reads may have changed, or a program with the old rule may be reused. So `reader`
traces each rule along with its function, by `trace_rule`, and makes it part of the graph.
`evaluation` later joins the two again, by `with_rule`.

Every traced rule is a forward one, whichever kind the user wrote. A `custom_vjp` allows no forward
mode, but the solver needs that for its Jacobians. The rule has this form:

    (*operands, *tangents of the operands)  ->  (*results, *tangents of the results)

Only real and complex values have tangents in it. Integers and booleans have none.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import ClosedJaxpr, JaxprEqn
from jaxtyping import Array, PyTree

# The primitives that call a function with a custom derivative.
CUSTOM_DERIVATIVES = ("custom_jvp_call", "custom_vjp_call")

# It takes its operands one by one, and returns a list of results.
Function = Callable[..., list[Array]]
# It takes a list of the operands to differentiate in. It returns the results that have tangents,
# and then all results, as the auxiliary output of JAX's transformations.
_Differentiable = Callable[[list[Array]], tuple[list[Array], list[Array]]]
# From such a function, its operands and their tangents, to the results' tangents and the results.
_JvpMethod = Callable[[_Differentiable, list[Array], list[Array]], tuple[list[Array], list[Array]]]


def has_tangent(value: Any) -> bool:
    """Whether an array, or an abstract one, is real or complex, and so can be differentiated."""
    return hasattr(value, "dtype") and jnp.issubdtype(value.dtype, jnp.inexact)


def trace_rule(equation: JaxprEqn, is_fixed: Sequence[bool]) -> ClosedJaxpr | None:
    """The forward rule of a call to a function with a custom derivative, as a jaxpr.

    It is `None` if the rule raises an error, or reads a value that is itself being traced.

    Args:
        equation: The call.
        is_fixed: For each operand, whether to leave its tangent out of the result. JAX may have
            made operands of what the function closes over, and refuses to differentiate those.
    """
    primitive = equation.primitive
    num_closed_over = equation.params["num_consts"]

    def call(*operands: Array) -> list[Array]:
        return primitive.bind(*operands, **primitive.get_bind_params(equation.params))

    def rule(method: _JvpMethod, operands: list[Array], tangents: list[Array]) -> list[Array]:
        with_tangents = [k for k, operand in enumerate(operands) if has_tangent(operand)]
        tangent_of = dict(zip(with_tangents, tangents, strict=True))
        varied = [k for k in with_tangents if k >= num_closed_over and not is_fixed[k]]
        result_tangents, results = method(
            _as_function_of(varied, call, operands),
            [operands[k] for k in varied],
            [tangent_of[k] for k in varied],
        )
        return [*results, *result_tangents]

    operand_avals = [var.aval for var in equation.invars]
    tangent_avals = [aval for aval in operand_avals if has_tangent(aval)]
    is_forward_rule = primitive.name == "custom_jvp_call"
    methods = [_jvp_directly] if is_forward_rule else [_jvp_by_transposing, _jvp_by_jacobian]
    for method in methods:
        try:
            jaxpr = jax.make_jaxpr(rule, static_argnums=0)(method, operand_avals, tangent_avals)
        except Exception:  # A function that is never differentiated needs no rule that works.
            continue
        return None if any(isinstance(value, Tracer) for value in jaxpr.consts) else jaxpr
    return None


def with_rule(function: Function, rule: Function, *, num_results: int) -> Function:
    """The function as a `custom_jvp`, with a rule of the form that `trace_rule` gives."""
    wrapped = jax.custom_jvp(function)

    @wrapped.defjvp
    def jvp(operands: Sequence[Array], tangents: Sequence[Array]) -> tuple[PyTree, PyTree]:
        outputs = rule(*operands, *filter(has_tangent, tangents))
        results, result_tangents = outputs[:num_results], outputs[num_results:]
        return results, _fill_in_tangents(results, result_tangents)

    return wrapped


def with_reverse_mode(function: Function) -> Function:
    """A function that JAX can differentiate only forwards, made to allow reverse mode too.

    That is the case of a `while_loop`, which JAX cannot transpose. The new rule computes the whole
    Jacobian in forward mode, and multiplies the tangents by it. JAX can transpose that product.
    The function's first argument is never differentiated, and may be any pytree.
    """
    wrapped = jax.custom_jvp(function)

    def jvp(operands: Sequence[PyTree], tangents: Sequence[PyTree]) -> tuple[PyTree, PyTree]:
        varied = [
            k
            for k, tangent in enumerate(tangents)
            if k > 0 and has_tangent(tangent) and not isinstance(tangent, SymbolicZero)
        ]
        results = function(*operands)
        result_tangents = [jnp.zeros_like(result) for result in results if has_tangent(result)]
        if varied:
            differentiate = jax.jacfwd(_as_function_of(varied, function, operands), has_aux=True)
            jacobian, _ = differentiate([operands[k] for k in varied])
            varied_tangents = [tangents[k] for k in varied]
            result_tangents = _apply_jacobian(jacobian, varied_tangents, like=result_tangents)
        return results, _fill_in_tangents(results, result_tangents)

    # With symbolic zeros, the Jacobian needs columns only for the operands that really vary.
    wrapped.defjvp(jvp, symbolic_zeros=True)
    return wrapped


def _as_function_of(
    positions: list[int], function: Function, operands: Sequence[PyTree]
) -> _Differentiable:
    """The function of the operands at these positions alone. The others keep their values."""

    def restricted(varied: list[Array]) -> tuple[list[Array], list[Array]]:
        all_operands = list(operands)
        for position, operand in zip(positions, varied, strict=True):
            all_operands[position] = operand
        results = function(*all_operands)
        return list(filter(has_tangent, results)), results

    return restricted


def _jvp_directly(
    function: _Differentiable, operands: list[Array], tangents: list[Array]
) -> tuple[list[Array], list[Array]]:
    """The results' tangents and the results, for a function with a forward rule."""
    _, result_tangents, results = jax.jvp(function, (operands,), (tangents,), has_aux=True)
    return result_tangents, results


def _jvp_by_transposing(
    function: _Differentiable, operands: list[Array], tangents: list[Array]
) -> tuple[list[Array], list[Array]]:
    """The results' tangents and the results, for a function with a reverse rule.

    A reverse rule is the linear map u -> J' u, so its transpose is the forward rule v -> J v.
    """
    differentiable_results, pullback, results = jax.vjp(function, operands, has_aux=True)
    (result_tangents,) = jax.linear_transpose(pullback, differentiable_results)((tangents,))
    return result_tangents, results


def _jvp_by_jacobian(
    function: _Differentiable, operands: list[Array], tangents: list[Array]
) -> tuple[list[Array], list[Array]]:
    """The results' tangents and the results, from the whole Jacobian in reverse mode.

    It is the last resort, for a reverse rule that cannot be transposed, as that of `odeint` cannot.
    """
    jacobian, results = jax.jacrev(function, has_aux=True)(operands)
    return _apply_jacobian(jacobian, tangents, like=list(filter(has_tangent, results))), results


def _apply_jacobian(
    jacobian: list[list[Array]], tangents: list[Array], like: list[Array]
) -> list[Array]:
    """For each result i, the sum over the operands j of `jacobian[i][j]` times `tangents[j]`.

    Each sum is converted to the type of `like[i]`.
    """

    def tangent_of(blocks: list[Array], result: Array) -> Array:
        terms = [
            jnp.tensordot(block, tangent, tangent.ndim)
            for block, tangent in zip(blocks, tangents, strict=True)
        ]
        return sum(terms[1:], start=terms[0]).astype(result.dtype)

    return list(map(tangent_of, jacobian, like))


def _fill_in_tangents(results: list[Array], tangents: list[Array]) -> list[Array | np.ndarray]:
    """A tangent for every result, given those of the real and complex ones.

    A `custom_jvp` must return one for an integer or a boolean too: zeros of the type `float0`.
    """
    remaining = iter(tangents)
    return [
        next(remaining) if has_tangent(result) else np.zeros(jnp.shape(result), jax.dtypes.float0)
        for result in results
    ]
