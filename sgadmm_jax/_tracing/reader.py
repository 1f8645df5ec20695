"""Turn jaxprs into graphs, and lift their numbers out, so that an edit needs no compile."""

import os
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

from .graph import Graph, Held, Numbers, Opaque, Operand, Scalar, Step
from .primitives import kind_of

_JAX = os.path.dirname(jax.__file__) + os.sep
# Players often repeat these on the same inputs, and XLA merges the copies only if the numbers
# that lead to them are the same variables. All other numbers get a place of their own.
_COSTLY = {
    "pow", "exp", "log", "log1p", "expm1", "sin", "cos", "tan", "tanh", "sqrt", "rsqrt", "erf",
    "logistic", "dot_general", "scan", "while", "custom_jvp_call", "custom_linear_solve",
}  # fmt: skip
# JAX's functions that use `abs`, `maximum` or comparisons only to be accurate.
_SMOOTH = {
    "hypot", "logaddexp", "logaddexp2", "softplus", "log_sigmoid", "sinc", "elu", "celu", "det",
    "slogdet", "solve", "inv", "expm", "_power",
}  # fmt: skip


class _Result(NamedTuple):
    position: int
    name: int  # Equal for values that are computed in the same way from the same numbers.


class _Constant(NamedTuple):
    value: Any
    aval: Any
    liftable: bool
    name: int


class Reader:
    """Reads several functions of the same inputs, and gathers their numbers."""

    def __init__(self) -> None:
        self._scalars: list[float] = []
        self._arrays: list[Any] = []
        self._slots: dict[Any, Operand] = {}
        self._names: dict[Any, int] = {}
        self._seen: list[Any] = []  # Keeps alive what is named by its `id`.

    @property
    def numbers(self) -> Numbers:
        scalars: Any = np.array(self._scalars, jax.dtypes.canonicalize_dtype(np.float64))
        return Numbers(scalars, tuple(self._arrays))

    def read(self, jaxpr: Any, lift: bool = True, site: Any = None, costly: bool = False) -> Graph:
        """The graph of a jaxpr. `site` tells its inputs from those of other loop bodies."""
        inputs = [_Result(k, self._name((site, k))) for k in range(len(_open(jaxpr).invars))]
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
            if equation.primitive.name == "jit":
                inner = equation.params["jaxpr"]
                own = lift and not _is_jax(inner)
                first, results = len(steps), self._inline(inner, values, steps, size, own, shared)
                if equation.params["name"] in _SMOOTH and _is_jax(inner):
                    steps[first:] = [step._replace(smooth=True) for step in steps[first:]]
            else:
                step, name = self._step(equation, values, lift, shared)
                steps.append(step)
                count = len(equation.outvars)
                results = [_Result(size[0] + k, self._name((name, k))) for k in range(count)]
                size[0] += count
            known.update(zip(equation.outvars, results, strict=True))
        return [value_of(var) for var in jaxpr.outvars]

    def _step(self, equation: Any, values: list[Any], lift: bool, shared: bool) -> tuple[Step, int]:
        primitive, (parameters, bodies) = equation.primitive, _split(equation)
        key = _describe_rule(equation) if "call_jaxpr" in parameters else _describe(parameters)
        site = self._name((primitive, key, tuple(value.name for value in values)))
        graphs = tuple(self.read(body, lift, (site, k), shared) for k, body in enumerate(bodies))
        operands = tuple(
            self._operand(_as_used(value, equation), (site, k) if shared else None)
            for k, value in enumerate(values)
        )
        results = tuple(var.aval for var in equation.outvars)
        kind = kind_of(primitive.name, parameters)
        step = Step(primitive, kind, operands, Opaque(parameters, key), results, graphs)
        return step, self._name((site, graphs))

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


def _is_jax(jaxpr: Any) -> bool:
    """Whether this is one of JAX's own functions, whose numbers never change."""
    return _JAX in (_open(jaxpr).debug_info.func_src_info or "")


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
    """Zeros that fill an array are structure, and an integer that becomes a float is a number."""
    if isinstance(value, _Result) or value.aval.shape or isinstance(value.value, jax.Array):
        return value
    name, result = equation.primitive.name, equation.outvars[0].aval if equation.outvars else None
    if name in ("broadcast_in_dim", "pad") and not value.value:
        return value._replace(liftable=False)
    if name == "convert_element_type" and result and jnp.issubdtype(result.dtype, jnp.floating):
        return value._replace(value=np.asarray(value.value, result.dtype), aval=result)
    return value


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
    if equation.primitive.name == "jit":
        return any(map(_is_costly, _open(equation.params["jaxpr"]).eqns))
    return equation.primitive.name in _COSTLY


def _split(equation: Any) -> tuple[dict[str, Any], Sequence[Any]]:
    """A loop's or a branch's parameters and bodies. Other equations keep theirs together."""
    name, given = equation.primitive.name, equation.params
    if name == "cond" and set(given) == {"branches"}:
        return {}, given["branches"]
    if name == "while":
        counts = {key: given[key] for key in ("cond_nconsts", "body_nconsts")}
        counts["lanes"] = _open(given["cond_jaxpr"]).outvars[0].aval.ndim > 0
        return counts, (given["cond_jaxpr"], given["body_jaxpr"])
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
    return value


_describing_rule: list[Any] = []


def _describe_rule(equation: Any) -> Any:
    """A function with a custom derivative is known by what it and that derivative compute."""
    primitive, body = equation.primitive, equation.params["call_jaxpr"]
    known = (_describe(body), _open(body).debug_info.func_src_info)
    if _is_jax(body) or known in _describing_rule:  # A rule usually calls its own function.
        return known
    fixed = equation.params.get("num_consts", 0)

    def pull_back(*operands: Any) -> Any:
        def call(*moving: Any) -> list[Any]:
            parameters = primitive.get_bind_params(equation.params)
            results = primitive.bind(*operands[:fixed], *moving, **parameters)
            return [r for r in results if jnp.issubdtype(r.dtype, jnp.floating)]

        results, pull = jax.vjp(call, *operands[fixed:])
        return [c for c in pull(results) if c.dtype != jax.dtypes.float0]

    _describing_rule.append(known)
    try:
        return known, _describe(jax.make_jaxpr(pull_back)(*(v.aval for v in equation.invars)))
    except Exception:  # It may have no derivative, and need none. It then equals nothing else.
        return object()
    finally:
        _describing_rule.remove(known)
