"""Carry out a user's `vmap` over whole solves in groups, a few games at a time.

A *lane* is one element of a `vmap`. Left alone, JAX would run all lanes in lockstep. Every lane of
a batched `while_loop` then waits for the slowest, so one hard game delays all the others. A CPU
also gains nothing from more lanes than fit in its cache. So the solve gets a batching rule of its
own, which vectorises the lanes within a group, and loops over the groups.

`_solve.program.run_as_one_program` wraps the solve in `with_grouped_vmap`.
"""

import functools
from collections.abc import Callable
from typing import TypeVar

import jax
from jax.sharding import NamedSharding, PartitionSpec
from jax.tree_util import PyTreeDef
from jaxtyping import Array, PyTree

from .arrays import repeat_last
from .compile import cached_jit
from .platform import by_platform

T = TypeVar("T")

# How many numbers all the lanes of one group may touch together.
_CPU_GROUP_BUDGET = 2**13
_ACCELERATOR_GROUP_BUDGET = 2**25
# On a CPU, fewer lanes than this gain less than it costs to mask those that have finished.
_FEWEST_CPU_LANES = 8
# On a CPU, more lanes than this wait too long for a hard game among them.
_MOST_CPU_LANES = 32

# Some of the leaves of a function's arguments, with `None` in the places of the others.
_SomeLeaves = list[Array | None]


def with_grouped_vmap(
    function: Callable[..., T], numbers_per_lane: int, *last_arguments: object
) -> Callable[..., T]:
    """Wrap a function so that a `vmap` of it takes only some lanes at a time.

    The wrapper computes `function(*arguments, *last_arguments)`. It cannot be differentiated.

    Args:
        function: The function. A compiled program is keyed on it, so it should be no new closure.
        numbers_per_lane: About how many numbers one lane touches, which sets the size of a group.
        last_arguments: Arguments that are the same in all lanes, and need not be arrays.
    """
    wrapper = jax.custom_batching.custom_vmap(
        lambda *arguments: function(*arguments, *last_arguments)
    )

    @wrapper.def_vmap
    def rule(num_lanes: int, is_batched: PyTree, *arguments: PyTree) -> tuple[T, PyTree]:
        leaves, structure = jax.tree.flatten(arguments)
        pairs = list(zip(leaves, jax.tree.leaves(is_batched), strict=True))
        batched = [leaf if has_lanes else None for leaf, has_lanes in pairs]
        common = [None if has_lanes else leaf for leaf, has_lanes in pairs]
        result = _run_batch(
            function,
            last_arguments,
            numbers_per_lane,
            structure,
            batched,
            common,
            keep_sharding=True,
        )
        return result, jax.tree.map(lambda _: True, result)

    return wrapper


@cached_jit
def _run_batch(
    function: Callable[..., T],
    last_arguments: tuple[object, ...],
    numbers_per_lane: int,
    structure: PyTreeDef,
    batched: _SomeLeaves,
    common: _SomeLeaves,
) -> T:
    """The function's results for all lanes, stacked along a first axis.

    Its arguments have this `structure`. Each of their leaves is either `batched`, with the lanes
    along its first axis, or `common` to all lanes.
    """

    def on_one_device(batched: _SomeLeaves, common: _SomeLeaves) -> T:
        def run_lane(of_lane: _SomeLeaves) -> T:
            leaves = [b if a is None else a for a, b in zip(of_lane, common, strict=True)]
            return function(*jax.tree.unflatten(structure, leaves), *last_arguments)

        accelerator_lanes = max(_ACCELERATOR_GROUP_BUDGET // numbers_per_lane, 1)
        return by_platform(
            functools.partial(_map_in_groups, run_lane, most_lanes=_cpu_lanes(numbers_per_lane)),
            functools.partial(_map_in_groups, run_lane, most_lanes=accelerator_lanes),
            batched,
        )

    shardings = [jax.typeof(leaf).sharding for leaf in jax.tree.leaves(batched)]
    with_sharded_lanes = [sharding for sharding in shardings if sharding.spec[0]]
    if not with_sharded_lanes:
        return on_one_device(batched, common)

    # The user has sharded the batch. Each device solves its own games, inside a `shard_map`, so
    # that no loop waits for another device.
    mesh = with_sharded_lanes[0].mesh
    by_lane = PartitionSpec(with_sharded_lanes[0].spec[0])
    replicated = PartitionSpec()
    batched = jax.sharding.reshard(batched, NamedSharding(mesh, by_lane))
    common = jax.sharding.reshard(common, NamedSharding(mesh, replicated))
    on_all_devices = jax.shard_map(
        on_one_device, mesh=mesh, in_specs=(by_lane, replicated), out_specs=by_lane, check_vma=False
    )
    return on_all_devices(batched, common)


def _cpu_lanes(numbers_per_lane: int) -> int:
    """The most lanes in a group on a CPU. It is one if too few fit to repay vectorising them."""
    lanes = min(_CPU_GROUP_BUDGET // numbers_per_lane, _MOST_CPU_LANES)
    return lanes if lanes >= _FEWEST_CPU_LANES else 1


def _map_in_groups(function: Callable[[PyTree], T], batch: PyTree, *, most_lanes: int) -> T:
    """`vmap(function)(batch)`, as a loop over equal groups of at most so many lanes.

    `lax.map` with a `batch_size` does much the same, but fails on a result that has no entries.
    """
    num_lanes = len(jax.tree.leaves(batch)[0])
    num_groups = -(-num_lanes // most_lanes)
    group_size = -(-num_lanes // num_groups)
    if num_groups == 1:
        return jax.vmap(function)(batch)
    if group_size == 1:
        return jax.lax.map(function, batch)

    def split_into_groups(array: Array) -> Array:
        return array.reshape(num_groups, group_size, *array.shape[1:])

    def join_groups(array: Array) -> Array:
        return array.reshape(num_groups * group_size, *array.shape[2:])[:num_lanes]

    groups = jax.tree.map(split_into_groups, repeat_last(batch, num_groups * group_size))
    return jax.tree.map(join_groups, jax.lax.map(jax.vmap(function), groups))
