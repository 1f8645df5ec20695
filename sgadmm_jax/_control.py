"""Control flow and small array helpers that behave well under `vmap`."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

T = TypeVar("T")


def when(needed: Bool[Array, ""], update: Callable[[T], T], value: T) -> T:
    """`update(value) if needed else value`, skipped under `vmap` unless some lane needs it.

    A loop updates large arrays in place, and masks lanes. The `cond` in it always holds, and
    keeps XLA from hoisting work out of a loop that may never run.
    """

    def once(carry: tuple[Array, T]) -> tuple[Array, T]:
        return jnp.array(False), jax.lax.cond(in_any_lane(carry[0]), update, lambda v: v, carry[1])

    return jax.lax.while_loop(lambda carry: carry[0], once, (needed, value))[1]


@jax.custom_batching.custom_vmap
def in_any_lane(flag: Bool[Array, ""]) -> Bool[Array, ""]:
    """The flag, or under `vmap` whether any lane has it set, so that a `cond` stays one."""
    return flag


@in_any_lane.def_vmap
def _any(size: int, batched: list[bool], flags: Array) -> tuple[Array, bool]:
    return in_any_lane(flags.any()), False


def choose(first: Bool[Array, ""], a: T, b: T) -> T:
    """`a if first else b`, for two pytrees of one structure."""
    return jax.tree.map(lambda left, right: jax.lax.select(first, left, right), a, b)


def largest(*arrays: Array) -> Array:
    """The largest entry of any of the arrays, and at least zero."""
    return jnp.max(jnp.concatenate([a.ravel() for a in arrays]), initial=0)


def positive_or(value: Array, otherwise: Array | float) -> Array:
    """`value` where it is positive, and `otherwise` where it is zero, negative or NaN."""
    return jnp.where(value > 0, value, otherwise)


def irregular(like: Array) -> Array:
    """A fixed direction with no pattern for a game to fall in with. No entry is near zero."""
    wave = np.sin(1.0 + np.arange(len(like)) ** 2)
    return jnp.asarray((np.sign(wave) + wave) / 2, like.dtype)


def concrete(value: Any) -> np.ndarray | None:
    """The value as a NumPy array, or `None` if it is traced or held by other processes."""
    try:
        if isinstance(value, jax.Array) and not (
            value.is_fully_addressable or value.is_fully_replicated
        ):
            return None
        return np.asarray(value)
    except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError):
        return None
    except AttributeError:  # Tracers have no devices to ask about.
        return None


def cast(value: Any, dtype: np.dtype) -> Any:
    """The value in this precision. One that is not yet a JAX array stays in NumPy."""
    if not isinstance(value, jax.Array):
        return np.asarray(value, dtype)
    if value.dtype == dtype and not jax.typeof(value).weak_type:
        return value
    return jax.lax.convert_element_type(value, dtype)
