"""Tell, without calling a function, that it would compute what it did before.

A fingerprint holds everything that a function can reach: its code, defaults, closure, the
globals that it names, and the attributes and contents of all those in turn. Whatever might hide
state, such as a random generator, a file or the user's own module, leaves it with no fingerprint.
It is then traced on every call, which is slower but as right.
"""

import builtins
import dis
import enum
import functools
import types
import weakref
from typing import Any

import jax
import numpy as np
from jax.core import Tracer

# Their functions depend on their arguments and closures alone, but for the names in `_IMPURE`.
_LIBRARIES = {
    "sgadmm_jax", "jax", "jaxlib", "equinox", "jaxtyping", "numpy", "math", "operator", "_operator",
    "functools", "_functools", "itertools", "dataclasses", "typing", "collections", "abc",
}  # fmt: skip
_IMPURE = {
    "random", "load", "loadtxt", "genfromtxt", "fromfile", "fromregex", "memmap", "lib", "config",
    "datetime64", "empty", "__globals__", "__builtins__", "__subclasses__",
}  # fmt: skip
_PURE_BUILTINS = {
    abs, all, any, callable, divmod, getattr, hasattr, isinstance, len, max, min, pow, repr, round,
    sorted, sum,
}  # fmt: skip
_ATOMS = {type(None), bool, int, complex, str, bytes, range, type(...), type(NotImplemented)}
# Methods that tracing does not call, and that class decorators fill with their own machinery.
_UNCALLED = frozenset(
    ["__repr__", "__setattr__", "__delattr__", "__replace__", "__annotate_func__"]
)
_MOST_PARTS, _MOST_BYTES = 20_000, 2**22  # Beyond these, tracing is as quick.
_HEAP_TYPE, _IMMUTABLE_TYPE = 1 << 9, 1 << 8


class Immutable:
    """A base for objects that never change, so that their identity stands for their content."""


class _Hidden(Exception):
    """Some state cannot be seen."""


def fingerprint(value: Any) -> tuple[tuple[Any, ...], list[Any]] | None:
    """A hashable description, and the objects that must stay alive for it to hold."""
    walk = _Walk()
    try:
        walk.visit(value)
    except (_Hidden, RecursionError, ValueError):  # The last is an empty closure cell.
        return None
    return tuple(walk.parts), walk.alive


class _Walk:
    def __init__(self) -> None:
        self.parts: list[Any] = []
        self.alive: list[Any] = []
        self.seen: dict[int, tuple[int, Any]] = {}

    def visit(self, value: Any) -> None:
        kind, parts = type(value), self.parts
        if kind in _ATOMS:
            parts += (kind, value)
        elif kind is float:
            parts.append(value.hex())
        elif id(value) in self.seen:
            parts.append(self.seen[id(value)][0])
        elif len(parts) > _MOST_PARTS:
            raise _Hidden
        else:
            self.seen[id(value)] = (len(parts), value)
            parts.append(kind)
            for part in self.contents(value, kind):
                self.visit(part)
            parts.append(None)

    def identity(self, value: Any) -> tuple[Any, ...]:
        self.alive.append(value)
        return (id(value),)

    def contents(self, value: Any, kind: type) -> Any:
        if kind in (tuple, list, set, frozenset):
            return value
        if kind is dict:
            return (*value, *value.values())
        if kind is types.FunctionType:
            return self.function(value)
        if kind is types.MethodType:
            return value.__func__, value.__self__
        if kind is np.ndarray or issubclass(kind, np.generic):
            if value.dtype.hasobject or value.nbytes > _MOST_BYTES:
                raise _Hidden
            return str(value.shape), value.dtype, value.tobytes()
        if kind in _PLAIN:
            return self.instance(value, kind)
        if isinstance(value, Tracer):
            raise _Hidden
        if isinstance(value, jax.Array | Immutable | np.dtype | np.ufunc):
            return self.identity(value)
        if isinstance(value, type):
            return self.attributes_of_class(value)
        return self.other(value, kind)

    def function(self, function: types.FunctionType) -> list[Any]:
        self.parts.append(function.__code__)
        found = [cell.cell_contents for cell in function.__closure__ or ()]
        scope = function.__globals__
        if _is_library(scope.get("__name__")):
            if function.__name__ in _IMPURE:
                raise _Hidden
            return [*found, function.__defaults__] if found else []
        found += (function.__defaults__, function.__kwdefaults__, function.__dict__)
        names = _global_names(function.__code__)
        return found + [scope[n] if n in scope else getattr(builtins, n, None) for n in names]

    def attributes_of_class(self, cls: type) -> list[Any]:
        found = [*self.identity(cls)]
        for base in cls.__mro__:
            if base.__module__ == "builtins" or _is_library(base.__module__):
                if "random" in base.__module__ or base.__name__ in _IMPURE:
                    raise _Hidden
            elif not _is_python_class(base):
                raise _Hidden
            else:
                found += [item for name, item in vars(base).items() if _may_matter(name, item)]
        return found

    def other(self, value: Any, kind: type) -> Any:
        if kind is types.ModuleType:
            pure = _is_library(value.__name__) and _IMPURE.isdisjoint(value.__name__.split("."))
            if not pure and value is not jax.random:
                raise _Hidden
            return self.identity(value)
        if kind is types.BuiltinFunctionType:
            owner = value.__self__
            module = owner.__name__ if isinstance(owner, types.ModuleType) else None
            if value not in _PURE_BUILTINS and (
                not _is_library(module) or value.__name__ in _IMPURE
            ):
                raise _Hidden
            return self.identity(value)
        if kind is slice:
            return value.start, value.stop, value.step
        if kind is functools.partial:
            return value.func, value.args, value.keywords
        if kind in (staticmethod, classmethod):
            return (value.__func__,)
        if kind is property:
            return (value.fget,)
        if kind is _JITTED or kind is _DISPATCHED:
            return (*self.identity(value), value.__wrapped__)
        if isinstance(value, enum.Enum):
            return (*self.identity(value), value.value)
        _PLAIN.add(kind)
        return self.instance(value, kind)

    def instance(self, value: Any, kind: type) -> Any:
        slots = [getattr(value, name, None) for name in _slots(kind)]
        items = tuple(value) if issubclass(kind, tuple) else None
        own = object.__getattribute__(value, "__dict__") if kind.__dictoffset__ else None
        return kind, own, items, *slots


_PLAIN: weakref.WeakSet[type] = weakref.WeakSet()  # Classes that are none of the special kinds.
_JITTED, _DISPATCHED = type(jax.jit(abs)), type(np.sum)


def _is_library(module: str | None) -> bool:
    return module is not None and module.partition(".")[0] in _LIBRARIES


def _is_python_class(cls: type) -> bool:
    """Whether its instances keep all their state in attributes."""
    made_at_run_time = cls.__flags__ & _HEAP_TYPE and not cls.__flags__ & _IMMUTABLE_TYPE
    constructor = vars(cls).get("__new__")
    return bool(made_at_run_time) and not isinstance(constructor, types.BuiltinFunctionType)


def _may_matter(name: str, item: Any) -> bool:
    if name.startswith("__") and name.endswith("__"):
        return callable(item) and name not in _UNCALLED
    stored = type(item).__name__ in ("member_descriptor", "_tuplegetter")  # In the instance.
    return not stored and name != "_abc_impl"


@functools.lru_cache(256)
def _slots(cls: type) -> list[str]:
    """Where instances keep state outside their `__dict__`."""
    if not all(base in (object, tuple) or _is_python_class(base) for base in cls.__mro__):
        raise _Hidden
    members = [item for base in cls.__mro__ for item in vars(base).values()]
    return [item.__name__ for item in members if isinstance(item, types.MemberDescriptorType)]


@functools.lru_cache(1024)
def _global_names(code: types.CodeType) -> tuple[str, ...]:
    """The globals that this code reads, and the code nested in it."""
    if _IMPURE.intersection(code.co_names):
        raise _Hidden
    names = []
    for instruction in dis.get_instructions(code):
        if instruction.opname in ("IMPORT_NAME", "STORE_GLOBAL", "LOAD_NAME"):
            raise _Hidden
        if instruction.opname == "LOAD_GLOBAL":
            names.append(instruction.argval)
    for constant in code.co_consts:
        names += _global_names(constant) if isinstance(constant, types.CodeType) else ()
    return tuple(dict.fromkeys(names))
