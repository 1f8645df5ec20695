"""Loops and branches for the solver, in the place of `lax.while_loop`, `lax.cond` and their kin.

The solver's code must run in three settings, in each of which the plain `lax` calls fall short:

- It is traced with `jit` switched off, which is faster. JAX then runs a loop or a branch in Python,
  which unrolls it or fails on a tracer. See `inlining` and `keep_rolled`.
- It may be inside a user's `shard_map`. There a value's type says along which mesh axes it
  *varies*, and a loop's carry or the branches of a `cond` must agree in that. See `mark_varying`.
- It may be inside a user's `vmap`, whose elements we call *lanes*. A `lax.cond` whose flag differs
  between lanes becomes a `select`, which always computes both branches. See `cond`.

There are four ways to choose between values:

    select(flag, a, b)                    Both are already computed.
    cond(flag, if_true, if_false)         `if_true` is costly, but also right where `flag` is false.
    update_small_if(flag, update, value)  The update is costly, and the value is small.
    update_if(flag, update, value)        The update is costly, and the value is too large to copy.
"""

import functools
import types
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jaxtyping import Array, PyTree

from .scalars import AnyFlag, Count, Flag

T = TypeVar("T")


# Tracing with `jit` switched off.


def inlining() -> AbstractContextManager[Any]:
    """A block in which jitted functions are traced in line, as if they had no `jit`.

    Most of `jax.numpy` is jitted, and tracing is twice as fast without a nested `jit` for each such
    call. But the same switch makes JAX unroll loops, so those must go through `keep_rolled`.
    """
    return jax.disable_jit(True)


def keep_rolled(construct: Callable[..., T], *arguments: Any, **options: Any) -> T:
    """Call one of `lax`'s loops or branches so that it stays one operation, even while `inlining`.

    For example, `keep_rolled(jax.lax.scan, body, carry, xs)`. The construct itself is called with
    `jit` switched on. The functions and methods among its positional arguments, which are its
    bodies, get the caller's setting back.
    """
    is_inlining = jax.config.jax_disable_jit  # type: ignore[attr-defined]

    def call_with_callers_setting(body: Callable[..., PyTree], *inputs: PyTree) -> PyTree:
        with jax.disable_jit(is_inlining):
            return body(*inputs)

    def wrap_if_body(argument: object) -> object:
        if isinstance(argument, types.FunctionType | types.MethodType):
            return functools.partial(call_with_callers_setting, argument)
        return argument

    with jax.disable_jit(False):
        return construct(*map(wrap_if_body, arguments), **options)


# Types inside a user's `shard_map`.


def varying_axes(tree: PyTree) -> frozenset[str]:
    """The axes of an enclosing `shard_map` along which any leaf varies. Outside one, it is none."""
    tracers = [leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, Tracer)]
    return frozenset().union(*(jax.typeof(tracer).manual_axis_type.varying for tracer in tracers))


def mark_varying(tree: T, axes: frozenset[str]) -> T:
    """Change the type of every leaf to say that it varies along these axes. No value changes.

    A counter that starts as a constant does not vary, but it does after one pass through a body
    that reads the data. `lax.while_loop` refuses such a carry unless it is marked from the start.
    """
    if not axes:
        return tree

    def mark(leaf: PyTree) -> PyTree:
        missing = tuple(sorted(axes - varying_axes(leaf)))
        return jax.lax.pcast(jnp.asarray(leaf), missing, to="varying") if missing else leaf

    return jax.tree.map(mark, tree)


# Loops.


def while_loop(
    should_continue: Callable[[T], AnyFlag], body: Callable[[T], T], state: T, like: PyTree = None
) -> T:
    """`lax.while_loop`, with a state that varies throughout if any part of it or of `like` does.

    Across the devices of a `shard_map`, that makes the types of the carry agree. Across the lanes
    of a `vmap`, it saves time. JAX would otherwise trace the body again and again to find out which
    leaves become batched, and the body of each inner loop as often again within each of those.

    Pass as `like` an array that the body reads, if the first state may be all constants.
    """
    return _loop_with_varying_carry(should_continue, body, _batch_all_leaves(state, like), like)


def fori_loop(
    count: Count | int, body: Callable[[Count, T], T], state: T, like: PyTree = None
) -> T:
    """`lax.fori_loop(0, count, body, state)`, always as a `while_loop`.

    Across devices, the state varies as in `while_loop`. But under `vmap` it is not batched in
    advance, so that the lanes share one counter, unless their counts differ.
    """

    def should_continue(carry: tuple[Count, T]) -> Flag:
        index, _ = carry
        return index < count

    def advance(carry: tuple[Count, T]) -> tuple[Count, T]:
        index, old = carry
        return index + 1, body(index, old)

    _, result = _loop_with_varying_carry(should_continue, advance, (jnp.int32(0), state), like)
    return result


def _loop_with_varying_carry(
    should_continue: Callable[[T], AnyFlag], body: Callable[[T], T], state: T, like: PyTree = None
) -> T:
    """A rolled `lax.while_loop`, all of whose carry varies along the axes of `state` and `like`."""
    axes = varying_axes((state, like))
    return keep_rolled(
        jax.lax.while_loop,
        should_continue,
        lambda old: mark_varying(body(old), axes),
        mark_varying(state, axes),
    )


@jax.custom_batching.custom_vmap
def _batch_all_leaves(state: T, like: PyTree) -> T:
    """The state. Under `vmap`, all its leaves become batched if any leaf of either argument is."""
    return state


@_batch_all_leaves.def_vmap
def _broadcast_to_lanes(
    num_lanes: int, is_batched: list[PyTree], state: PyTree, like: PyTree
) -> tuple[PyTree, PyTree]:
    def broadcast(leaf: Array, has_lanes: bool) -> Array:
        return leaf if has_lanes else jax.lax.broadcast(leaf, (num_lanes,))

    state = jax.tree.map(broadcast, state, is_batched[0])
    # Calling the function again applies this rule to any further `vmap` outside this one.
    return _batch_all_leaves(state, like), jax.tree.map(lambda _: True, state)


# Branches.


def select(flag: Flag, if_true: T, if_false: T) -> T:
    """`if_true if flag else if_false`, for two pytrees of one structure.

    A leaf that is the same object in both is passed on as it is, and costs nothing.
    """

    def select_leaf(a: Array, b: Array) -> Array:
        return a if a is b else jax.lax.select(flag, a, b)

    return jax.tree.map(select_leaf, if_true, if_false)


def cond(flag: Flag, if_true: Callable[[], T], if_false: Callable[[], T]) -> T:
    """`if_true() if flag else if_false()`. Under `vmap`, all lanes take `if_true` if any does.

    So it stays a real branch under `vmap`, and `if_true` is skipped when no lane needs it. In
    return, the result of `if_true` must also be acceptable to a lane whose flag is false.
    """
    axes = varying_axes(flag)
    return keep_rolled(
        jax.lax.cond,
        _in_any_lane(flag),
        lambda: mark_varying(if_true(), axes),
        lambda: mark_varying(if_false(), axes),
    )


def update_small_if(is_needed: Flag, update: Callable[[T], T], value: T) -> T:
    """`update(value) if is_needed else value`, where the value is small enough to copy.

    Under `vmap`, the update is skipped unless some lane needs it, and the other lanes keep their
    value. Unlike `update_if`, it takes no loop.
    """
    return cond(is_needed, lambda: select(is_needed, update(value), value), lambda: value)


def update_if(is_needed: Flag, update: Callable[[T], T], value: T) -> T:
    """`update(value) if is_needed else value`, where the value holds large arrays.

    It is a loop that runs at most once, because XLA updates a loop's carry in place. Under `vmap`,
    such a loop is skipped unless some lane needs it, and JAX keeps the other lanes' value.
    """

    def update_once(carry: tuple[Any, T]) -> tuple[Any, T]:
        is_pending, old = carry
        # This condition always holds here. Without the `cond`, XLA would hoist work out of the
        # loop, and do it even if the loop never runs.
        return False, cond(is_pending, lambda: update(old), lambda: old)

    _, result = while_loop(lambda carry: carry[0], update_once, (is_needed, value))
    return result


@jax.custom_batching.custom_vmap
def _in_any_lane(flag: Flag) -> Flag:
    """The flag. Under `vmap` it is whether any lane has it set, which is the same in all lanes."""
    return flag


@_in_any_lane.def_vmap
def _any_over_lanes(num_lanes: int, is_batched: list[bool], flags: Array) -> tuple[Array, bool]:
    # Calling the function again applies this rule to any further `vmap` outside this one.
    return _in_any_lane(flags.any()), False


# Linear functions that JAX cannot transpose by itself.


def linear_with_transpose(
    forward: Callable[[Array], Array], backward: Callable[[Array], Array], x: Array
) -> Array:
    """`forward(x)`, for a linear function whose transpose is `backward`.

    Reverse mode cannot transpose a `while_loop` or a callback, and a `custom_vjp` would rule out
    forward mode. `lax.custom_linear_solve` allows both: it is given `forward` as the solver of a
    system, and `backward` as that of the transposed system. It needs the system's matrix only for
    that matrix's own derivative, so the identity stands in. Whatever the two functions close over
    is therefore not differentiated, and must have no derivative.
    """
    return keep_rolled(
        jax.lax.custom_linear_solve,
        lambda vector: vector,
        x,
        lambda _matrix, vector: forward(vector),
        lambda _matrix, vector: backward(vector),
    )


def fusion_barrier(values: Array) -> Array:
    """The same values, but XLA fuses nothing that computes them with anything that uses them.

    `lax.optimization_barrier` would not do, since a CPU's compiler drops it before it fuses. So the
    values pass through a loop that never runs, which the compiler cannot know. The loop is wrapped
    as the solver of a system with the identity matrix, so that reverse mode can transpose it.
    """

    def pass_through_loop(_matrix: object, values: Array) -> Array:
        never = jax.lax.optimization_barrier(np.False_)
        return _loop_with_varying_carry(lambda _: never, lambda carry: -carry, values)

    return jax.lax.custom_linear_solve(
        lambda vector: vector, values, pass_through_loop, symmetric=True
    )


# A `vmap` that does not repeat its constants.


def vmap_keeping_constants(
    function: Callable[..., tuple[PyTree, PyTree]], *arguments: PyTree
) -> tuple[PyTree, PyTree]:
    """`vmap(function)(*arguments)`, for a function that returns a pair.

    `vmap` broadcasts every result to all lanes, even one that no lane can change, such as the
    Jacobian of a constraint with fixed coefficients. Here each such array in the second result has
    a first axis of length one instead. The first result is stacked as usual.
    """
    batched_positions: set[int] = set()

    def watched_function(*inputs: PyTree) -> tuple[PyTree, PyTree]:
        first, second = function(*inputs)
        for position, leaf in enumerate(jax.tree.leaves(second)):
            record = functools.partial(batched_positions.add, position)
            _call_if_batched(jax.lax.stop_gradient(leaf), record)
        return first, second

    first, second = jax.vmap(watched_function)(*arguments)
    leaves, structure = jax.tree.flatten(second)
    leaves = [leaf if k in batched_positions else leaf[:1] for k, leaf in enumerate(leaves)]
    return first, jax.tree.unflatten(structure, leaves)


def _call_if_batched(value: Array, callback: Callable[[], None]) -> None:
    """Call back, while tracing, if the value may differ between the lanes of a `vmap`.

    It relies on JAX calling a batching rule only for an operand that is batched.
    """
    probe = jax.custom_batching.custom_vmap(lambda operand: operand)

    @probe.def_vmap
    def rule(num_lanes: int, is_batched: list[bool], operand: Array) -> tuple[Array, bool]:
        callback()
        return operand, is_batched[0]

    probe(value)
