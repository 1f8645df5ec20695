"""Control flow that behaves well under `vmap` and inside a user's `shard_map`."""

import functools
import types
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jaxtyping import Array, Bool

T = TypeVar("T")

_FUNCTIONS = (types.FunctionType, types.MethodType)


def inlining() -> AbstractContextManager[Any]:
    """Trace `jax.numpy` directly, without a nested `jit` for each function: twice as fast.

    JAX would then unroll loops as well, so those must go through `keep_rolled`.
    """
    return jax.disable_jit(True)


def keep_rolled(construct: Callable[..., T], *arguments: Any, **options: Any) -> T:
    """Call one of `lax`'s loops or branches so that it stays one, even while `inlining`."""
    setting = jax.config.jax_disable_jit  # type: ignore[attr-defined]

    def inside(function: Callable[..., Any], *values: Any) -> Any:
        with jax.disable_jit(setting):
            return function(*values)

    given = [functools.partial(inside, a) if isinstance(a, _FUNCTIONS) else a for a in arguments]
    with jax.disable_jit(False):
        return construct(*given, **options)


def varying_axes(tree: Any) -> frozenset[str]:
    """The axes of an enclosing `shard_map` along which any leaf varies."""
    traced = [leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, Tracer)]
    return frozenset().union(*(jax.typeof(leaf).manual_axis_type.varying for leaf in traced))


def mark_varying(tree: T, axes: frozenset[str]) -> T:
    """Mark every leaf as varying along these axes, so that types agree across a loop."""

    def mark(leaf: Any) -> Any:
        missing = tuple(sorted(axes - varying_axes(leaf)))
        return jax.lax.pcast(jnp.asarray(leaf), missing, to="varying") if missing else leaf

    return jax.tree.map(mark, tree) if axes else tree


def while_loop(going: Callable[[T], Any], body: Callable[[T], T], state: T, like: Any = None) -> T:
    """`lax.while_loop`, whose state varies across devices as any part of it or `like` does.

    Likewise across the lanes of a `vmap`, which would else trace the body again and again to
    find that out, and each inner loop's as often again.
    """
    return _while(going, body, _in_all_lanes(state, like), like)


def _while(going: Callable[[T], Any], body: Callable[[T], T], state: T, like: Any = None) -> T:
    axes = varying_axes((state, like))
    return keep_rolled(
        jax.lax.while_loop,
        going,
        lambda state: mark_varying(body(state), axes),
        mark_varying(state, axes),
    )


def fori_loop(count: Any, body: Callable[[Array, T], T], state: T, like: Any = None) -> T:
    """`lax.fori_loop` from zero, whose counter the lanes of a `vmap` share."""
    return _while(
        lambda carry: carry[0] < count,
        lambda carry: (carry[0] + 1, body(*carry)),
        (jnp.int32(0), state),
        like,
    )[1]


def cond(flag: Bool[Array, ""], first: Callable[[], T], second: Callable[[], T]) -> T:
    """`first() if flag else second()`. Under `vmap`, all lanes take the first if any does."""
    axes = varying_axes(flag)
    return keep_rolled(
        jax.lax.cond,
        in_any_lane(flag),
        lambda: mark_varying(first(), axes),
        lambda: mark_varying(second(), axes),
    )


def update_small_if(needed: Bool[Array, ""], update: Callable[[T], T], value: T) -> T:
    """`update(value) if needed else value`, for small arrays. Unlike `update_if`, it needs no
    loop."""
    return cond(needed, lambda: select(needed, update(value), value), lambda: value)


def update_if(needed: Bool[Array, ""], update: Callable[[T], T], value: T) -> T:
    """`update(value) if needed else value`, skipped under `vmap` unless some lane needs it.

    A loop updates large arrays in place, and masks lanes. The `cond` in it always holds, and
    keeps XLA from hoisting work out of a loop that may never run.
    """

    def once(carry: tuple[Any, T]) -> tuple[Any, T]:
        return False, cond(carry[0], lambda: update(carry[1]), lambda: carry[1])

    return while_loop(lambda carry: carry[0], once, (needed, value))[1]


def linear_with_transpose(
    forward: Callable[[Array], Array], backward: Callable[[Array], Array], x: Array
) -> Array:
    """A linear function with its own transpose. What it closes over must have no derivative."""
    return keep_rolled(
        jax.lax.custom_linear_solve,
        lambda x: x,
        x,
        lambda _, x: forward(x),
        lambda _, x: backward(x),
    )


def fusion_barrier(values: Array) -> Array:
    """The same values, behind a loop that never runs, so that XLA fuses nothing across it.

    A CPU drops a mere barrier before it fuses. As a linear solve, the loop can be transposed.
    """

    def behind(_: Any, values: Array) -> Array:
        never = jax.lax.optimization_barrier(np.False_)
        return _while(lambda _: never, lambda values: -values, values)

    return jax.lax.custom_linear_solve(lambda values: values, values, behind, symmetric=True)


@jax.custom_batching.custom_vmap
def in_any_lane(flag: Bool[Array, ""]) -> Bool[Array, ""]:
    """The flag, or under `vmap` whether any lane has it set, so that a `cond` stays one."""
    return flag


@in_any_lane.def_vmap
def _any(size: int, batched: list[bool], flags: Array) -> tuple[Array, bool]:
    return in_any_lane(flags.any()), False


@jax.custom_batching.custom_vmap
def _in_all_lanes(state: T, like: Any) -> T:
    return state


@_in_all_lanes.def_vmap
def _spread(size: int, batched: list[Any], state: Any, like: Any) -> tuple[Any, Any]:
    state = jax.tree.map(
        lambda leaf, own: leaf if own else jax.lax.broadcast(leaf, (size,)), state, batched[0]
    )
    return _in_all_lanes(state, like), jax.tree.map(lambda _: True, state)


def _if_batched(value: Array, note: Callable[[], None]) -> Array:
    """The value. Tracing calls `note` if it differs between the lanes of a `vmap`."""
    probe = jax.custom_batching.custom_vmap(lambda value: value)

    @probe.def_vmap
    def _(size: int, batched: list[bool], value: Array) -> tuple[Array, bool]:
        note()
        return value, batched[0]

    return probe(value)


def vmap_keeping_constants(function: Callable[..., Any], *arguments: Any) -> tuple[Any, Any]:
    """`vmap`, but an array of its second result has just one lane if no lane can change it."""
    varying: set[int] = set()

    def watched(*own: Any) -> Any:
        first, second = function(*own)
        for k, leaf in enumerate(jax.tree.leaves(second)):
            _if_batched(jax.lax.stop_gradient(leaf), functools.partial(varying.add, k))
        return first, second

    first, second = jax.vmap(watched)(*arguments)
    leaves, structure = jax.tree.flatten(second)
    leaves = [a if k in varying else a[:1] for k, a in enumerate(leaves)]
    return first, jax.tree.unflatten(structure, leaves)


def select(first: Bool[Array, ""], a: T, b: T) -> T:
    """`a if first else b`, for two pytrees of one structure."""
    return jax.tree.map(
        lambda left, right: left if left is right else jax.lax.select(first, left, right), a, b
    )
