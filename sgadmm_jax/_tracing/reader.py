"""Turn a jaxpr into a `Graph`, with its numbers taken out so that editing one compiles nothing.

`traced.trace` reads all of a game's functions with one `Reader`, in every call. The reader

- drops unused equations, and inlines jitted functions;
- replaces a few operations by plainer ones, which the analyses understand;
- traces the rules of custom derivatives, with the help of `rules`;
- and hands every constant to `constants`, which decides whether to take it out.

Taking numbers out hides from XLA that two of them are equal. If two players both compute
`exp(0.3 * x)`, each 0.3 would be a variable of its own, and the exponential would be computed
twice. So the reader gives every value an *identity*, as value numbering does in a compiler. Two
values have the same identity if they are computed in the same way from equal numbers. Where such
values lead to costly work, they share their numbers, and XLA can merge them again.
"""

import dataclasses
import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal

from .constants import JaxprConstant, NumberCollector, content_key, plain_number
from .equations import (
    AnyJaxpr,
    called_jaxpr,
    called_name,
    needed_equations,
    open_jaxpr,
    split_equation,
)
from .graph import AbstractValue, Graph, Numbers, Opaque, Operand, Step
from .library import SPELLINGS, Formula, Tree, formulas, plain_spelling_for
from .primitives import kind_of
from .rules import CUSTOM_DERIVATIVES, trace_rule

# A custom derivative's rule usually calls its own function, so there is no last rule to trace. So
# many levels serve Newton's method and two derivatives of its answer. JAX traces any further one
# when it needs it.
_RULE_DEPTH = 3
# As a `pow`, these would lose their exponent with the other numbers, and no analysis would know a
# square for a polynomial, or a square root for a norm.
_PLAINER_POWERS = {0.5: jax.lax.sqrt, 2.0: jax.lax.square}


class _Computed(NamedTuple):
    """An input of the graph that is being built, or a result of one of its steps.

    Attributes:
        slot: Its slot in that graph.
        identity: It is equal for values that are computed in the same way from equal numbers.
        is_never_differentiated: Whether it is a constant that stays in the outer graph, and has
            become an input only by being handed to the body of a `scan`.
    """

    slot: int
    identity: int
    is_never_differentiated: bool = False


_Value = _Computed | JaxprConstant


@dataclasses.dataclass
class _Draft:
    """A graph that is being built.

    Attributes:
        steps: Its steps so far.
        next_slot: The slot that the first result of the next step will take.
        extracts_numbers: Whether its constants may be taken out.
    """

    steps: list[Step]
    next_slot: int
    extracts_numbers: bool


class Reader:
    """Reads one or more functions of the same inputs, and gathers their numbers in one place.

    Args:
        rule_depth: How many levels of custom derivative rules to trace, one inside another.
    """

    def __init__(self, rule_depth: int = _RULE_DEPTH) -> None:
        self._rule_depth = rule_depth
        self._collector = NumberCollector()
        self._identities: dict[Hashable, int] = {}
        self._kept_alive: list[object] = []  # An `id` is unique only while its object lives.

    @property
    def numbers(self) -> Numbers:
        """The numbers that have been taken out of all graphs so far."""
        return self._collector.numbers

    def read(self, jaxpr: AnyJaxpr, extracts_numbers: bool = True) -> Graph:
        """The graph of a jaxpr. Unless it `extracts_numbers`, all its numbers stay in it."""
        return self._read_graph(jaxpr, extracts_numbers=extracts_numbers)

    def _read_graph(
        self,
        jaxpr: AnyJaxpr,
        *,
        extracts_numbers: bool,
        scope: Hashable = None,
        feeds_costly: bool = False,
        never_differentiated: Sequence[int] = (),
    ) -> Graph:
        """The graph of a whole function, or of a body inside one.

        Args:
            jaxpr: The function or the body.
            extracts_numbers: Whether its constants may be taken out.
            scope: What tells this body's inputs from those of other bodies. All whole functions
                have the same inputs, and the scope `None`.
            feeds_costly: Whether its outputs lead to costly work.
            never_differentiated: The positions of the inputs of which that is known.
        """
        inputs: list[_Value] = [
            _Computed(
                slot=k,
                identity=self._identity_of((scope, k)),
                is_never_differentiated=k in never_differentiated,
            )
            for k in range(len(open_jaxpr(jaxpr).invars))
        ]
        draft = _Draft(steps=[], next_slot=len(inputs), extracts_numbers=extracts_numbers)
        outputs = self._append_jaxpr(draft, jaxpr, inputs, feeds_costly=feeds_costly)
        operands = tuple(self._operand_for(output, use=None) for output in outputs)
        return Graph(steps=tuple(draft.steps), outputs=operands)

    def _append_jaxpr(
        self, draft: _Draft, closed: AnyJaxpr, inputs: list[_Value], *, feeds_costly: bool
    ) -> list[_Value]:
        """Add to the draft the steps that apply a jaxpr to these inputs, and return its outputs."""
        jaxpr = open_jaxpr(closed)
        values: dict[Any, _Value] = dict(zip(jaxpr.invars, inputs, strict=True))
        for var, constant in zip(jaxpr.constvars, getattr(closed, "consts", ()), strict=True):
            values[var] = self._new_constant(draft, constant, var.aval)

        def value_of(var: Any) -> _Value:
            if type(var) is Literal:
                return self._new_constant(draft, var.val, var.aval)
            return values[var]

        for equation, leads_to_costly in needed_equations(jaxpr, feeds_costly=feeds_costly):
            operands = [value_of(var) for var in equation.invars]
            results = self._append_equation(draft, equation, operands, leads_to_costly)
            values.update(zip(equation.outvars, results, strict=True))
        return [value_of(var) for var in jaxpr.outvars]

    def _append_equation(
        self, draft: _Draft, equation: JaxprEqn, operands: list[_Value], leads_to_costly: bool
    ) -> list[_Value]:
        """Add to the draft the steps for one equation, if it needs any, and return its results."""
        replacement = self._plainer_jaxpr(equation, operands)
        if replacement is not None:
            return self._append_jaxpr(draft, replacement, operands, feeds_costly=leads_to_costly)
        converted = _convert_plain_number(equation, operands)
        if converted is not None:
            return [converted]
        return self._append_step(draft, equation, operands, leads_to_costly)

    def _plainer_jaxpr(self, equation: JaxprEqn, operands: list[_Value]) -> AnyJaxpr | None:
        """A jaxpr to inline in the place of this equation, or `None` if it should stay."""
        if equation.primitive.name == "pow":
            return _plainer_power(equation, exponent=plain_number(operands[1]))
        is_outside_rules = self._rule_depth == _RULE_DEPTH
        if is_outside_rules:
            spelling = _plainer_library_function(equation)
            if spelling is not None:
                return spelling
        return called_jaxpr(equation)

    def _append_step(
        self, draft: _Draft, equation: JaxprEqn, values: list[_Value], leads_to_costly: bool
    ) -> list[_Value]:
        """Add an equation to the draft as one step, and return its results."""
        primitive = equation.primitive
        parameters, body_jaxprs = split_equation(equation)
        if primitive.name in CUSTOM_DERIVATIVES:
            parameters_key, bodies = self._read_custom_derivative(equation, values)
        else:
            parameters_key, bodies = _parameter_key(parameters), ()
        # This stands for the primitive with its parameters and operands, but not yet its bodies.
        call = self._identity_of((primitive, parameters_key, tuple(v.identity for v in values)))

        if body_jaxprs:
            num_constants = parameters["num_constants"] if primitive.name == "scan" else 0
            fixed = [k for k in range(num_constants) if _is_never_differentiated(values[k])]
            bodies = tuple(
                self._read_graph(
                    jaxpr,
                    extracts_numbers=draft.extracts_numbers,
                    scope=(call, k),
                    feeds_costly=leads_to_costly,
                    never_differentiated=fixed,
                )
                for k, jaxpr in enumerate(body_jaxprs)
            )

        operands = tuple(
            self._operand_for(value, use=(call, k) if leads_to_costly else None)
            for k, value in enumerate(_reveal_structure(primitive.name, values))
        )
        step = Step(
            primitive=primitive,
            kind=kind_of(primitive.name, parameters),
            operands=operands,
            parameters=Opaque(value=parameters, key=parameters_key),
            results=tuple(var.aval for var in equation.outvars),
            bodies=bodies,
        )
        draft.steps.append(step)

        step_identity = self._identity_of((call, bodies))
        results: list[_Value] = [
            _Computed(slot=draft.next_slot + k, identity=self._identity_of((step_identity, k)))
            for k in range(len(step.results))
        ]
        draft.next_slot += len(results)
        return results

    def _read_custom_derivative(
        self, equation: JaxprEqn, operands: list[_Value]
    ) -> tuple[Hashable, tuple[Graph, ...]]:
        """The key of the parameters, and the bodies, of a function with a custom derivative.

        Normally the bodies are the function and its rule, and they say all there is to compare.
        Below the last level of rules there are no bodies, and the key is the function's graph.
        If the rule cannot be traced, nothing is known of it, so the key equals no other.
        """
        inner = Reader(rule_depth=max(self._rule_depth - 1, 0))
        function = inner.read(equation.params["call_jaxpr"], extracts_numbers=False)
        if not self._rule_depth:
            return function, ()
        rule = trace_rule(equation, is_fixed=list(map(_is_never_differentiated, operands)))
        if rule is None:
            return object(), ()
        return None, (function, inner.read(rule, extracts_numbers=False))

    def _operand_for(self, value: _Value, use: Hashable | None) -> Operand:
        """How a step refers to a value. Constants with the same `use` share their number."""
        if isinstance(value, _Computed):
            return value.slot
        return self._collector.operand_for(value, use)

    def _new_constant(self, draft: _Draft, value: object, aval: AbstractValue) -> JaxprConstant:
        self._kept_alive.append(value)
        identity = self._identity_of(content_key(value, aval))
        return JaxprConstant(
            value=value, aval=aval, is_extractable=draft.extracts_numbers, identity=identity
        )

    def _identity_of(self, description: Hashable) -> int:
        """A small integer that is the same for equal descriptions, and quicker to hash."""
        return self._identities.setdefault(description, len(self._identities))


def _is_never_differentiated(value: _Value) -> bool:
    """Whether no derivative can ever be taken with respect to a value.

    That holds of a concrete constant that stays in the graph. One that is taken out is an argument
    of the solve, and may be differentiated like any other.
    """
    if isinstance(value, _Computed):
        return value.is_never_differentiated
    return not value.is_extractable and not isinstance(value.value, Tracer)


def _reveal_structure(primitive_name: str, operands: list[_Value]) -> list[_Value]:
    """A step's operands, in a form that shows the analyses what taking numbers out would hide.

    A product of two equal values gets the same operand twice, so it is known for a square however
    often its base was written out. A zero that fills or pads an array stays in the graph.
    """
    if primitive_name in ("mul", "dot_general") and operands[0].identity == operands[1].identity:
        return [operands[0], operands[0]]
    if primitive_name in ("broadcast_in_dim", "pad"):
        return [
            value._replace(is_extractable=False)
            if isinstance(value, JaxprConstant) and plain_number(value) == 0
            else value
            for value in operands
        ]
    return operands


def _convert_plain_number(equation: JaxprEqn, operands: list[_Value]) -> JaxprConstant | None:
    """The result of an equation that converts a real plain number to a float, and else `None`.

    The conversion is done now, so that the result is still a plain number, and takes no step.
    """
    if equation.primitive.name != "convert_element_type":
        return None
    constant = operands[0]
    number = plain_number(constant)
    if not isinstance(constant, JaxprConstant):
        return None
    if number is None or isinstance(number, complex):
        return None
    result: AbstractValue = equation.outvars[0].aval
    if not jnp.issubdtype(result.dtype, jnp.floating):
        return None
    with np.errstate(over="ignore"):
        converted = np.asarray(constant.value, constant.aval.dtype).astype(result.dtype)
    identity = (constant.identity, result.dtype)
    return constant._replace(value=converted, aval=result, identity=identity)


def _plainer_power(equation: JaxprEqn, exponent: float | None) -> ClosedJaxpr | None:
    """A `pow` as a square or a square root, if it is one that keeps its base's shape and type."""
    if exponent not in _PLAINER_POWERS:
        return None
    avals = [var.aval for var in equation.invars]
    if avals[0] != equation.outvars[0].aval:
        return None
    power = _PLAINER_POWERS[exponent]
    return jax.make_jaxpr(lambda base, _exponent: power(base))(*avals)


def _plainer_library_function(equation: JaxprEqn) -> ClosedJaxpr | None:
    """The plain spelling of a call to `jax.nn.relu` or its kin, or `None` for any other equation.

    The call must have both the name and the formula of JAX's own function. See `library`.
    """
    name = called_name(equation)
    if name is None or name not in SPELLINGS:
        return None
    avals = [var.aval for var in equation.invars]
    result: AbstractValue = equation.outvars[0].aval
    bind_parameters = equation.primitive.get_bind_params(equation.params)
    call = functools.partial(equation.primitive.bind, **bind_parameters)
    formula = _formula_of(call, avals, result.dtype)
    if formula is None or formula.tree != _library_tree(name, len(avals), result.dtype):
        return None
    return jax.make_jaxpr(plain_spelling_for(name, formula, result))(*avals)


def _formula_of(
    function: Callable[..., object], avals: Sequence[AbstractValue], dtype: np.dtype
) -> Formula | None:
    """The formula of a function that has one result and works entry by entry, and else `None`."""
    jaxpr = jax.make_jaxpr(lambda *operands: function(*operands))(*avals)
    # A reader below the full depth replaces no library function, so it sees this one as it is.
    graph = Reader(rule_depth=_RULE_DEPTH - 1).read(jaxpr, extracts_numbers=False)
    results = formulas(graph, [aval.ndim for aval in avals], dtype)
    return results[0] if results is not None and len(results) == 1 else None


@functools.lru_cache(64)
def _library_tree(name: str, num_operands: int, dtype: np.dtype) -> Tree | None:
    """The expression that JAX's function of this name computes, if it takes such operands."""
    scalars = [jax.core.ShapedArray((), dtype)] * num_operands
    try:
        formula = _formula_of(SPELLINGS[name].original, scalars, dtype)
    except (TypeError, ValueError):
        return None
    return None if formula is None else formula.tree


def _parameter_key(parameter: object) -> Hashable:
    """A hashable stand-in for a primitive's parameter. Equal keys mean equal behaviour.

    JAX compares jaxprs by identity, so they are replaced by their graphs. A parameter that cannot
    be hashed gets a key that equals no other, which is safe, but compiles again in every call.
    """
    if isinstance(parameter, Jaxpr | ClosedJaxpr):
        return Reader().read(parameter, extracts_numbers=False)
    if isinstance(parameter, dict):
        return tuple((name, _parameter_key(item)) for name, item in sorted(parameter.items()))
    if isinstance(parameter, tuple | list):
        return tuple(map(_parameter_key, parameter))
    if isinstance(parameter, np.ndarray):
        return content_key(parameter, aval=parameter)
    try:
        hash(parameter)
    except TypeError:
        return object()
    return type(parameter), parameter  # The type keeps 1, 1.0 and True apart.
