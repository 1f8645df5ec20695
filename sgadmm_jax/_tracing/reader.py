"""Turn jaxprs into graphs, and lift their numbers out, so that an edit needs no compile."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

from .graph import Graph, Held, Numbers, Opaque, Operand, Scalar, Step
from .library import SPELLINGS, Formula, formulas, respelled
from .primitives import kind_of
from .rules import CUSTOM, has_tangent, rule_of

# A rule usually calls its own function, so there is no last one. These many serve Newton's method
# and two derivatives of its answer. JAX traces any further one when it needs it.
_RULES = 3
_CALLS = {"jit": "jaxpr", "remat2": "jaxpr", "closed_call": "call_jaxpr"}
_POWERS = {0.5: jax.lax.sqrt, 2.0: jax.lax.square}
# Players often repeat these on the same inputs, and XLA merges the copies only if the numbers
# that lead to them are the same variables. All other numbers get a place of their own.
_COSTLY = {
    "pow", "exp", "log", "log1p", "expm1", "sin", "cos", "tan", "tanh", "sqrt", "rsqrt", "erf",
    "logistic", "dot_general", "scan", "while", "custom_jvp_call", "custom_linear_solve",
}  # fmt: skip


class _Result(NamedTuple):
    position: int
    name: int  # Equal for values that are computed in the same way from the same numbers.
    still: bool = False  # Whether it is a constant that was handed to a loop's body.


class _Constant(NamedTuple):
    value: Any
    aval: Any
    liftable: bool
    name: Any


class Reader:
    """Reads several functions of the same inputs, and gathers their numbers.

    Args:
        rules: How deep to follow custom derivatives.
    """

    def __init__(self, rules: int = _RULES) -> None:
        self._rules = rules
        self._scalars: list[float] = []
        self._arrays: list[Any] = []
        self._slots: dict[Any, Operand] = {}
        self._names: dict[Any, int] = {}
        self._seen: list[Any] = []  # Keeps alive what is named by its `id`.

    @property
    def numbers(self) -> Numbers:
        scalars: Any = np.array(self._scalars, jax.dtypes.canonicalize_dtype(np.float64))
        return Numbers(scalars, tuple(self._arrays))

    def read(
        self, jaxpr: Any, lift: bool = True, site: Any = None, costly: bool = False,
        still: Sequence[int] = (),
    ) -> Graph:  # fmt: skip
        """The graph of a jaxpr. `site` tells its inputs from those of other loop bodies."""
        places = range(len(_open(jaxpr).invars))
        inputs = [_Result(k, self._name((site, k)), k in still) for k in places]
        steps: list[Step] = []
        outputs = self._inline(jaxpr, inputs, steps, [len(inputs)], lift, costly)
        return Graph(tuple(steps), tuple(self._operand(value, None) for value in outputs))

    def _name(self, description: Any) -> int:
        return self._names.setdefault(description, len(self._names))

    def _constant(self, value: Any, aval: Any, liftable: bool) -> _Constant:
        self._seen.append(value)
        return _Constant(value, aval, liftable, self._name(_content(value, aval)))

    def _inline(
        self, closed: Any, inputs: list[Any], steps: list[Step], size: list[int], lift: bool,
        costly: bool,
    ) -> list[Any]:  # fmt: skip
        jaxpr = _open(closed)
        known: dict[Any, Any] = dict(zip(jaxpr.invars, inputs, strict=True))
        for var, value in zip(jaxpr.constvars, getattr(closed, "consts", ()), strict=True):
            known[var] = self._constant(value, var.aval, lift)

        def value_of(var: Any) -> Any:
            return self._constant(var.val, var.aval, lift) if type(var) is Literal else known[var]

        for equation, shared in _needed(jaxpr, costly):
            values = [value_of(var) for var in equation.invars]
            if (inner := self._in_place_of(equation, values)) is not None:
                results = self._inline(inner, values, steps, size, lift, shared)
            elif (same := _retyped(equation, values)) is not None:
                results = [same]
            else:
                step, name = self._step(equation, values, lift, shared)
                steps.append(step)
                count = len(equation.outvars)
                results = [_Result(size[0] + k, self._name((name, k))) for k in range(count)]
                size[0] += count
            known.update(zip(equation.outvars, results, strict=True))
        return [value_of(var) for var in jaxpr.outvars]

    def _in_place_of(self, equation: Any, values: list[Any]) -> Any:
        """A jaxpr that computes the same in plainer steps, if there is one."""
        name, given = equation.primitive.name, equation.params
        avals = [var.aval for var in equation.invars]
        if name == "pow" and (power := _POWERS.get(_number(values[1]))) is not None:
            result = equation.outvars[0].aval
            return jax.make_jaxpr(lambda a, _: power(a))(*avals) if avals[0] == result else None
        if self._rules == _RULES and (called := _called(equation)) in SPELLINGS:
            result = equation.outvars[0].aval
            bind = functools.partial(equation.primitive.bind, **_bound(equation))
            own = _formula(bind, avals, result.dtype)
            if own is not None and own.tree == _tree_of(called, len(avals), result.dtype):
                return jax.make_jaxpr(respelled(called, own, result))(*avals)
        return given[_CALLS[name]] if name in _CALLS else None

    def _step(self, equation: Any, values: list[Any], lift: bool, shared: bool) -> tuple[Step, int]:
        primitive, (parameters, bodies) = equation.primitive, _split(equation)
        custom = primitive.name in CUSTOM
        still = list(map(_is_still, values))
        key, graphs = self._with_rule(equation, still) if custom else (_describe(parameters), ())
        site = self._name((primitive, key, tuple(value.name for value in values)))
        fixed = parameters["counts"][0] if primitive.name == "scan" else 0
        handed = [k for k in range(fixed) if still[k]]
        graphs += tuple(self.read(b, lift, (site, k), shared, handed) for k, b in enumerate(bodies))
        if primitive.name in ("mul", "dot_general") and values[0].name == values[1].name:
            values = [values[0]] * 2  # A square, however often its base is written out.
        operands = tuple(
            self._operand(_as_used(value, equation), (site, k) if shared else None)
            for k, value in enumerate(values)
        )
        results = tuple(var.aval for var in equation.outvars)
        kind = kind_of(primitive.name, parameters)
        step = Step(primitive, kind, operands, Opaque(parameters, key), results, graphs)
        return step, self._name((site, graphs))

    def _with_rule(self, equation: Any, still: list[bool]) -> tuple[Any, tuple[Graph, ...]]:
        """The key and the bodies of a function with a custom derivative."""
        inner = Reader(max(self._rules - 1, 0))
        function = inner.read(equation.params["call_jaxpr"], lift=False)
        if not self._rules:
            return function, ()
        if (rule := rule_of(equation, still)) is None:
            return object(), ()  # It equals nothing else.
        return None, (function, inner.read(rule, lift=False))

    def _operand(self, value: Any, site: Any) -> Operand:
        if isinstance(value, _Result):
            return value.position
        data, aval = value.value, value.aval
        plain = not aval.shape and not isinstance(data, jax.Array)
        number = plain and jnp.issubdtype(aval.dtype, jnp.floating) and np.isfinite(data)
        if not value.liftable or (plain and not number):
            return Opaque(data if plain else _snapshot(data, aval), _content(data, aval))
        if number:
            place = ("scalar", len(self._scalars)) if site is None else site
            if place not in self._slots:
                self._slots[place] = Scalar(len(self._scalars), aval.dtype)
                self._scalars.append(float(data))
            return self._slots[place]
        slot = self._slots.get(id(data)) or self._slots.get(site)
        if slot is None:
            slot = Held(len(self._arrays), aval.shape, aval.dtype)
            self._arrays.append(_snapshot(data, aval))
        self._slots |= dict.fromkeys([id(data)] + [site] * (site is not None), slot)
        return slot


def _open(jaxpr: Any) -> Any:
    return getattr(jaxpr, "jaxpr", jaxpr)


def _is_still(value: Any) -> bool:
    """Whether nothing can ever be differentiated with respect to a value."""
    if isinstance(value, _Result):
        return value.still
    return not value.liftable and not isinstance(value.value, Tracer)


def _called(equation: Any) -> Any:
    """The name of a jitted function, which may lie within a custom derivative."""
    if equation.primitive.name in CUSTOM:
        inner = _open(equation.params["call_jaxpr"]).eqns
        return _called(inner[0]) if len(inner) == 1 else None
    return equation.params.get("name") if equation.primitive.name == "jit" else None


def _bound(equation: Any) -> dict[str, Any]:
    return equation.primitive.get_bind_params(equation.params)


def _formula(function: Any, avals: list[Any], dtype: Any) -> Formula | None:
    """That of a function's only result. Nothing in it is respelled."""
    graph = Reader(_RULES - 1).read(jax.make_jaxpr(lambda *a: function(*a))(*avals), lift=False)
    found = formulas(graph, [aval.ndim for aval in avals], dtype)
    return found[0] if found is not None and len(found) == 1 else None


@functools.lru_cache(64)
def _tree_of(name: str, operands: int, dtype: Any) -> Any:
    """That of one of JAX's own functions, or `None` if it takes no such operands."""
    try:
        found = _formula(SPELLINGS[name][0], [jax.core.ShapedArray((), dtype)] * operands, dtype)
    except (TypeError, ValueError):
        return None
    return found and found.tree


def _number(value: Any) -> Any:
    """A value, if it is one plain number."""
    plain = isinstance(value, _Constant) and not isinstance(value.value, jax.Array)
    return np.asarray(value.value).item() if plain and not value.aval.shape else None


def _retyped(equation: Any, values: list[Any]) -> _Constant | None:
    """A plain number that becomes a float stays a plain number."""
    if equation.primitive.name != "convert_element_type" or _number(values[0]) is None:
        return None
    result = equation.outvars[0].aval
    if not jnp.issubdtype(result.dtype, jnp.floating) or isinstance(_number(values[0]), complex):
        return None
    with np.errstate(over="ignore"):
        number = np.asarray(values[0].value, values[0].aval.dtype).astype(result.dtype)
    return values[0]._replace(value=number, aval=result, name=(values[0].name, result.dtype))


def _snapshot(value: Any, aval: Any) -> Any:
    """A value that later changes to the user's array do not reach."""
    if isinstance(value, Tracer) and aval.weak_type:  # It may stand for a mere Python number.
        return jnp.asarray(value, aval.dtype)
    return value if isinstance(value, jax.Array) else np.array(value, aval.dtype)


def _content(value: Any, aval: Any) -> Any:
    if isinstance(value, jax.Array):
        return id(value)
    return aval.shape, aval.dtype, np.asarray(value, aval.dtype).tobytes()


def _as_used(value: Any, equation: Any) -> Any:
    """Zeros that fill an array are structure, and no numbers to lift."""
    fills = equation.primitive.name in ("broadcast_in_dim", "pad") and _number(value) == 0
    return value._replace(liftable=False) if fills else value


def _needed(jaxpr: Any, costly: bool) -> list[tuple[Any, bool]]:
    """The equations that the outputs depend on, and whether each leads to costly work."""
    feeds = {var: costly for var in jaxpr.outvars if type(var) is not Literal}
    needed = []
    for equation in reversed(jaxpr.eqns):
        uses = [feeds[var] for var in equation.outvars if var in feeds]
        if uses or equation.effects:
            shared = any(uses) or _is_costly(equation)
            needed.append((equation, shared))
            for var in equation.invars:
                if type(var) is not Literal:
                    feeds[var] = shared or feeds.get(var, False)
    return needed[::-1]


def _is_costly(equation: Any) -> bool:
    if (name := equation.primitive.name) in _CALLS:
        return any(map(_is_costly, _open(equation.params[_CALLS[name]]).eqns))
    return name in _COSTLY


def _split(equation: Any) -> tuple[dict[str, Any], Sequence[Any]]:
    """A loop's or a branch's parameters and bodies. Other equations keep theirs together."""
    name, given = equation.primitive.name, equation.params
    if name == "cond" and set(given) == {"branches"}:
        return {}, given["branches"]
    if name == "while":
        counts = {key: given[key] for key in ("cond_nconsts", "body_nconsts")}
        counts["lanes"] = _open(given["cond_jaxpr"]).outvars[0].aval.ndim > 0
        return counts, (given["cond_jaxpr"], given["body_jaxpr"])
    if name in CUSTOM:  # They are only bound if the rule could not be traced.
        tangents = [k for k, var in enumerate(equation.invars) if has_tangent(var.aval)]
        return {"given": given, "tangents": tangents}, ()
    if name != "scan":
        return given, ()

    def unsliced(outer: Sequence[Any], inner: Sequence[Any]) -> int:
        return sum(a.aval.ndim == b.aval.ndim for a, b in zip(outer, inner, strict=True))

    body = _open(given["jaxpr"])
    carried = unsliced(equation.outvars, body.outvars)
    parameters = {key: given[key] for key in ("length", "reverse", "unroll")}
    parameters["counts"] = (unsliced(equation.invars, body.invars) - carried, carried)
    return parameters, (given["jaxpr"],)


def _describe(value: Any) -> Any:
    """A hashable stand-in for a parameter, which is equal only if the behaviour is."""
    if isinstance(value, Jaxpr | ClosedJaxpr):
        return Reader().read(value, lift=False)
    if isinstance(value, dict):
        return tuple((key, _describe(item)) for key, item in sorted(value.items()))
    if isinstance(value, tuple | list):
        return tuple(map(_describe, value))
    if isinstance(value, np.ndarray):
        return _content(value, value)
    try:
        hash(value)
    except TypeError:
        return object()
    return type(value), value
