"""Questions that `reader` asks about the equations of a jaxpr.

An *equation* is JAX's word for one application of a primitive. This module knows where JAX keeps
the jaxprs inside calls, loops and branches, which equations are needed at all, and which are
costly.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var

from .rules import CUSTOM_DERIVATIVES, has_tangent

AnyJaxpr: TypeAlias = Jaxpr | ClosedJaxpr

# The primitives that merely call a jaxpr, and the parameter in which each keeps it.
_CALLS = {"jit": "jaxpr", "remat2": "jaxpr", "closed_call": "call_jaxpr"}

# Work that is worth sharing between functions. Players often repeat it on the same inputs, and XLA
# merges the copies only if the numbers that lead to them are the same variables. So `reader` gives
# such numbers one position in `Numbers`. Every other number gets a position of its own.
_COSTLY = frozenset(
    {"pow", "sqrt", "rsqrt", "exp", "expm1", "log", "log1p"}
    | {"sin", "cos", "tan", "tanh", "erf", "logistic"}
    | {"dot_general", "scan", "while", "custom_jvp_call", "custom_linear_solve"}
)


def open_jaxpr(jaxpr: Any) -> Any:
    """The `Jaxpr` inside a `ClosedJaxpr`, without its constants. A `Jaxpr` is returned as it is."""
    return getattr(jaxpr, "jaxpr", jaxpr)


def called_jaxpr(equation: JaxprEqn) -> AnyJaxpr | None:
    """The jaxpr that an equation merely calls, as a `jit` does, or `None` if it is no such call."""
    parameter = _CALLS.get(equation.primitive.name)
    return None if parameter is None else equation.params[parameter]


def called_name(equation: JaxprEqn) -> str | None:
    """The name of the jitted function that an equation calls, or `None` if it calls none.

    The call may be wrapped in a custom derivative, as that of `jax.nn.relu` is.
    """
    if equation.primitive.name in CUSTOM_DERIVATIVES:
        inner = open_jaxpr(equation.params["call_jaxpr"]).eqns
        return called_name(inner[0]) if len(inner) == 1 else None
    return equation.params.get("name") if equation.primitive.name == "jit" else None


def needed_equations(jaxpr: Jaxpr, *, feeds_costly: bool) -> list[tuple[JaxprEqn, bool]]:
    """The equations that the outputs depend on or that have side effects, in their order.

    Each comes with a flag: whether it is costly itself, or its results lead to costly work.
    `feeds_costly` says whether the jaxpr's own outputs do.
    """
    # For each variable that is read later, whether it leads to costly work.
    live = {var: feeds_costly for var in jaxpr.outvars if type(var) is not Literal}
    needed = []
    for equation in reversed(jaxpr.eqns):
        live_results = [live[var] for var in equation.outvars if var in live]
        if not live_results and not equation.effects:
            continue
        leads_to_costly = any(live_results) or _is_costly(equation)
        needed.append((equation, leads_to_costly))
        for var in equation.invars:
            if type(var) is not Literal:
                live[var] = leads_to_costly or live.get(var, False)
    return needed[::-1]


def _is_costly(equation: JaxprEqn) -> bool:
    """Whether an equation is among the costly ones, or calls a jaxpr that has one."""
    called = called_jaxpr(equation)
    if called is not None:
        return any(map(_is_costly, open_jaxpr(called).eqns))
    return equation.primitive.name in _COSTLY


class SplitEquation(NamedTuple):
    """An equation's parameters, apart from the jaxprs that become the bodies of its step.

    Attributes:
        parameters: What the step keeps as its parameters.
        bodies: The body of a `scan`, the test and the body of a `while`, or a `cond`'s branches.
    """

    parameters: dict[str, Any]
    bodies: Sequence[AnyJaxpr] = ()


def split_equation(equation: JaxprEqn) -> SplitEquation:
    """Take the bodies out of a loop or a branch, and reduce its parameters to those that we need.

    `evaluation` builds such steps anew from these parameters. Most other equations keep JAX's own.
    """
    name, parameters = equation.primitive.name, equation.params
    # A `cond` with any further parameter is more than a plain branch, and is left whole.
    if name == "cond" and set(parameters) == {"branches"}:
        return SplitEquation(parameters={}, bodies=parameters["branches"])
    if name == "while":
        return _split_while(equation)
    if name == "scan":
        return _split_scan(equation)
    if name in CUSTOM_DERIVATIVES:
        # "original" is needed only if the rule cannot be traced. "tangents" lists the operands
        # whose tangents the traced rule takes.
        tangents = [k for k, var in enumerate(equation.invars) if has_tangent(var.aval)]
        return SplitEquation(parameters={"original": parameters, "tangents": tangents})
    return SplitEquation(parameters)


def _split_while(equation: JaxprEqn) -> SplitEquation:
    test, body = equation.params["cond_jaxpr"], equation.params["body_jaxpr"]
    parameters = {
        "num_test_constants": equation.params["cond_nconsts"],
        "num_body_constants": equation.params["body_nconsts"],
        # If the user has wrapped the loop in a `vmap`, its test gives a flag for each lane.
        "is_batched": open_jaxpr(test).outvars[0].aval.ndim > 0,
    }
    return SplitEquation(parameters=parameters, bodies=(test, body))


def _split_scan(equation: JaxprEqn) -> SplitEquation:
    """The operands of a `scan` are its constants, its carry and its sequences, in that order.

    They are counted by their ranks. A sequence or a stacked result has one axis more outside the
    body than inside it, whereas the constants and the carry are the same on both sides.
    """

    def count_equal_ranks(outside: Sequence[Var | Literal], inside: Sequence[Var]) -> int:
        pairs: Any = zip(outside, inside, strict=True)
        return sum(a.aval.ndim == b.aval.ndim for a, b in pairs)

    body = equation.params["jaxpr"]
    num_carried = count_equal_ranks(equation.outvars, open_jaxpr(body).outvars)
    num_unsliced = count_equal_ranks(equation.invars, open_jaxpr(body).invars)
    parameters = {
        "length": equation.params["length"],
        "reverse": equation.params["reverse"],
        "unroll": equation.params["unroll"],
        "num_constants": num_unsliced - num_carried,
        "num_carried": num_carried,
    }
    return SplitEquation(parameters=parameters, bodies=(body,))
