"""How a `vmap` over whole games is carried out."""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax.sharding import PartitionSpec

from .arrays import repeat_last
from .compile import compiled
from .platform import by_platform

_CPU_GROUP, _ACCELERATOR_GROUP = 2**13, 2**25  # The numbers that a group's lanes may touch.
# On a CPU, fewer lanes gain less than their masks cost, and more wait too long for a bad one.
_LEAST_LANES, _MOST_LANES = 8, 32


def in_groups(function: Callable[..., Any], weight: int, *fixed: Any) -> Callable[..., Any]:
    """`function(*arguments, *fixed)`, whose `vmap` takes only some lanes at a time.

    A CPU gains nothing from lanes that overflow its cache, and every lane of a batched loop
    waits for the slowest. A lane touches about `weight` numbers. It cannot be differentiated.
    """
    grouped = jax.custom_batching.custom_vmap(lambda *arguments: function(*arguments, *fixed))

    @grouped.def_vmap
    def rule(size: int, batched: list[Any], *arguments: Any) -> tuple[Any, Any]:
        leaves, structure = jax.tree.flatten(arguments)
        flags = jax.tree.leaves(batched)
        own = [leaf if flag else None for leaf, flag in zip(leaves, flags, strict=True)]
        shared = [None if flag else leaf for leaf, flag in zip(leaves, flags, strict=True)]
        result = _batch(function, fixed, weight, structure, own, shared, keep_sharding=True)
        return result, jax.tree.map(lambda _: True, result)

    return grouped


@compiled
def _batch(
    function: Callable[..., Any], fixed: Any, weight: int, structure: Any, own: Any, shared: Any
) -> Any:
    def local(own: list[Any], shared: list[Any]) -> Any:
        def lane(own: list[Any]) -> Any:
            leaves = [b if a is None else a for a, b in zip(own, shared, strict=True)]
            return function(*jax.tree.unflatten(structure, leaves), *fixed)

        def taking(most: int, own: list[Any]) -> Any:
            groups = -(-size // most)
            length = -(-size // groups)
            if groups == 1:
                return jax.vmap(lane)(own)
            if length == 1:
                return jax.lax.map(lane, own)
            # With a `batch_size`, `lax.map` fails on a result that has no entries.
            padded = repeat_last(own, groups * length)
            cut = jax.tree.map(lambda a: a.reshape(groups, length, *a.shape[1:]), padded)
            result = jax.lax.map(jax.vmap(lane), cut)
            return jax.tree.map(lambda a: a.reshape(groups * length, *a.shape[2:])[:size], result)

        size, few = len(jax.tree.leaves(own)[0]), min(_CPU_GROUP // weight, _MOST_LANES)
        groups = (few if few >= _LEAST_LANES else 1, max(_ACCELERATOR_GROUP // weight, 1))
        on_cpu, elsewhere = (functools.partial(taking, most) for most in groups)
        return by_platform(on_cpu, elsewhere, own)

    split = [s for leaf in jax.tree.leaves(own) if (s := jax.typeof(leaf).sharding).spec[0]]
    if not split:
        return local(own, shared)
    # Each device solves its own games, so no loop waits for another device.
    mesh, lanes, whole = split[0].mesh, PartitionSpec(split[0].spec[0]), PartitionSpec()
    own = jax.sharding.reshard(own, jax.NamedSharding(mesh, lanes))
    shared = jax.sharding.reshard(shared, jax.NamedSharding(mesh, whole))
    specs: dict[str, Any] = {"in_specs": (lanes, whole), "out_specs": lanes}
    return jax.shard_map(local, mesh=mesh, check_vma=False, **specs)(own, shared)
