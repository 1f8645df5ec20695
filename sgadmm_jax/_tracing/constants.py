"""Decide which constants of a jaxpr stay in its graph, and collect those that are taken out.

`reader` calls this for every constant that a step reads. A constant that is *extracted* goes into
`Numbers`, and the graph only refers to its position there. It can then be edited without a new
compile. A constant that stays is part of the graph, where the analyses and the compiler see it.

A *plain number* is a scalar from Python or NumPy, as opposed to a JAX array or a tracer.

    The constant                                         Becomes
    A plain number that is finite and floating-point     A `ScalarRef`
    Any other plain number, such as an index or `inf`    An `Opaque`, which stays in the graph
    Any other array, or a tracer                         An `ArrayRef`
    Anything that is marked as not extractable           An `Opaque`
"""

from collections.abc import Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jaxtyping import Array

from .graph import AbstractValue, ArrayRef, Constant, Numbers, Opaque, ScalarRef


class JaxprConstant(NamedTuple):
    """A literal of a jaxpr, or a value that the traced function has closed over.

    Attributes:
        value: The number, array or tracer.
        aval: Its shape and type in the jaxpr.
        is_extractable: Whether it may be taken out of the graph.
        identity: It is equal only for constants that have the same contents.
    """

    value: Any
    aval: AbstractValue
    is_extractable: bool
    identity: Hashable


class NumberCollector:
    """Gathers the constants that are extracted from some graphs into one `Numbers`."""

    def __init__(self) -> None:
        self._scalars: list[float] = []
        self._arrays: list[Array | np.ndarray] = []
        self._scalar_by_use: dict[Hashable, ScalarRef] = {}
        self._array_by_use: dict[Hashable, ArrayRef] = {}
        self._array_by_id: dict[int, ArrayRef] = {}

    @property
    def numbers(self) -> Numbers:
        """All that has been extracted so far."""
        scalars = np.array(self._scalars, jax.dtypes.canonicalize_dtype(np.float64))
        return Numbers(scalars=scalars, arrays=tuple(self._arrays))

    def operand_for(self, constant: JaxprConstant, use: Hashable | None) -> Constant:
        """The operand that stands for a constant in a graph.

        Constants with the same `use` share one position in `Numbers`, and so do all uses of one
        array object. A number with no `use` gets a new position, even if it equals an earlier one.
        Otherwise an edit that made the two differ would change the graph.
        """
        value, aval = constant.value, constant.aval
        if aval.shape or isinstance(value, jax.Array):
            if constant.is_extractable:
                return self._extract_array(constant, use)
            return Opaque(value=_snapshot(value, aval), key=content_key(value, aval))
        is_finite_float = jnp.issubdtype(aval.dtype, jnp.floating) and np.isfinite(value)
        if constant.is_extractable and is_finite_float:
            return self._extract_scalar(constant, use)
        return Opaque(value=value, key=content_key(value, aval))

    def _extract_scalar(self, constant: JaxprConstant, use: Hashable | None) -> ScalarRef:
        reference = self._scalar_by_use.get(use)
        if reference is None:
            reference = ScalarRef(position=len(self._scalars), dtype=constant.aval.dtype)
            self._scalars.append(float(constant.value))
            if use is not None:
                self._scalar_by_use[use] = reference
        return reference

    def _extract_array(self, constant: JaxprConstant, use: Hashable | None) -> ArrayRef:
        value, aval = constant.value, constant.aval
        reference = self._array_by_id.get(id(value)) or self._array_by_use.get(use)
        if reference is None:
            reference = ArrayRef(position=len(self._arrays), shape=aval.shape, dtype=aval.dtype)
            self._arrays.append(_snapshot(value, aval))
        self._array_by_id[id(value)] = reference
        if use is not None:
            self._array_by_use[use] = reference
        return reference


def plain_number(value: object) -> Any:
    """The Python number that a value stands for, if it is a plain number, and otherwise `None`."""
    if not isinstance(value, JaxprConstant):
        return None
    if value.aval.shape or isinstance(value.value, jax.Array):
        return None
    return np.asarray(value.value).item()


def content_key(value: Any, aval: AbstractValue) -> Hashable:
    """A key that is equal for two constants only if their contents are.

    A NumPy array is known by its bytes. A JAX array cannot change, and a tracer has no bytes, so
    each is known by its `id`. The caller must keep it alive for as long as the key is in use.
    """
    if isinstance(value, jax.Array):
        return id(value)
    return aval.shape, aval.dtype, np.asarray(value, aval.dtype).tobytes()


def _snapshot(value: Any, aval: AbstractValue) -> Array | np.ndarray:
    """The constant as an array that does not change if the user later writes to theirs."""
    if isinstance(value, Tracer) and aval.weak_type:
        # Such a tracer may stand for a mere Python number, which is no array once it is unwrapped.
        return jnp.asarray(value, aval.dtype)
    return value if isinstance(value, jax.Array) else np.array(value, aval.dtype)
