"""Tell, without calling a function, that it would compute what it did before.

A fingerprint holds everything that a function can reach: its code, defaults, closure, the
globals that it names, and the attributes and contents of all those in turn. Whatever might hide
state, such as a random generator, a file or the user's own module, leaves it with no fingerprint.
It is then traced on every call, which is slower but as right.
"""

import builtins
import dataclasses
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
    "datetime64", "empty",
}  # fmt: skip
_BACK_DOORS = {"__globals__", "__builtins__", "__subclasses__", "__array_namespace__"}
_PURE_BUILTINS = {
    abs, all, any, callable, divmod, getattr, hasattr, isinstance, len, max, min, pow, repr, round,
    sorted, sum, tuple.__new__,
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


@dataclasses.dataclass(slots=True)
class _Content:
    """An array's bytes, which are far quicker to compare than to hash."""

    data: bytes

    def __hash__(self) -> int:
        return len(self.data)


def fingerprint(value: Any) -> tuple[tuple[Any, ...], list[Any]] | None:
    """A hashable description, and the objects that must stay alive for it to hold."""
    walk = _Walk()
    try:
        walk.visit(value)
    except (_Hidden, RecursionError, ValueError):  # The last is an empty closure cell.
        return None
    return None if walk.loose and walk.suspect else (tuple(walk.parts), walk.alive)


class _Walk:
    """An attribute such as `grid.load` has an impure name, which matters if `grid` may be a module.

    Attributes:
        suspect: Whether such an attribute is read, of something that is not known to be one.
        loose: Whether a module is stored or handed on, so that it could be that thing.
    """

    def __init__(self) -> None:
        self.suspect = self.loose = False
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
            self.parts.append(_Content(value.tobytes()))
            return str(value.shape), value.dtype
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
        self.parts.append(code := function.__code__)
        cells = [cell.cell_contents for cell in function.__closure__ or ()]
        scope = function.__globals__
        if _is_library(scope.get("__name__")):
            if function.__name__ in _IMPURE:
                raise _Hidden
            return [*cells, function.__defaults__] if cells else []
        found = [function.__defaults__, function.__kwdefaults__, function.__dict__]
        named = {(False, name): value for name, value in zip(code.co_freevars, cells, strict=True)}
        for variable, attributes in _reads(code):
            is_global, name = variable
            if is_global and variable not in named:
                named[variable] = scope[name] if name in scope else getattr(builtins, name, None)
            self.read(named.get(variable), attributes)
        for value in named.values():
            found += self.module(value) if type(value) is types.ModuleType else [value]
        return found

    def read(self, value: Any, attributes: tuple[str, ...]) -> None:
        for name in attributes:
            if type(value) is not types.ModuleType:
                self.suspect, value = self.suspect or name in _IMPURE, None
            elif name in _IMPURE:
                raise _Hidden
            else:
                value = getattr(value, name, None)
        self.loose |= type(value) is types.ModuleType

    def module(self, module: types.ModuleType) -> tuple[Any, ...]:
        pure = _is_library(module.__name__) and _IMPURE.isdisjoint(module.__name__.split("."))
        if not pure and module is not jax.random:
            raise _Hidden
        return self.identity(module)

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
            self.loose = True
            return self.module(value)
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
def _reads(code: types.CodeType) -> tuple[tuple[tuple[bool, str], tuple[str, ...]], ...]:
    """What this code reads, and the code nested in it: variables, and attributes one after another.

    A variable is whether it is global, and its name. That is empty for any but a global or a cell.
    """
    if _BACK_DOORS.intersection(code.co_names):
        raise _Hidden
    reads: list[Any] = [((False, ""), ())]
    for instruction in dis.get_instructions(code):
        operation, name = instruction.opname, instruction.argval
        if operation in ("IMPORT_NAME", "STORE_GLOBAL", "LOAD_NAME"):
            raise _Hidden
        if operation in ("LOAD_ATTR", "LOAD_METHOD"):
            if instruction.is_jump_target:  # It may be of another value than the last one read.
                reads.append(((False, ""), ()))
            reads[-1] = (reads[-1][0], (*reads[-1][1], name))
        elif operation in ("LOAD_GLOBAL", "LOAD_DEREF"):
            reads.append(((operation == "LOAD_GLOBAL", name), ()))
        elif operation != "EXTENDED_ARG":
            reads.append(((False, ""), ()))
    for constant in code.co_consts:
        reads += _reads(constant) if isinstance(constant, types.CodeType) else ()
    return tuple(dict.fromkeys(reads))
