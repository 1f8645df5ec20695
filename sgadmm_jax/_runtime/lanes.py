"""How a `vmap` over whole games is carried out."""

from collections.abc import Callable
from typing import Any

import jax

from .arrays import repeat_last


def in_groups(function: Callable[..., Any], group: int) -> Callable[..., Any]:
    """`function`, whose `vmap` takes `group` lanes at a time. It cannot be differentiated.

    A CPU gains nothing from lanes that overflow its cache, and every lane of a batched loop
    waits for the slowest.
    """
    grouped = jax.custom_batching.custom_vmap(function)

    @grouped.def_vmap
    def rule(size: int, batched: list[Any], *arguments: Any) -> tuple[Any, Any]:
        def lane(own: Any) -> Any:
            merged = jax.tree.map(lambda b, a, o: o if b else a, tuple(batched), arguments, own)
            return function(*merged)

        groups = -(-size // group)
        length = -(-size // groups)
        own = jax.tree.map(lambda b, a: a if b else None, tuple(batched), arguments)
        if groups == 1:
            result = jax.vmap(lane, axis_size=size)(own)
        else:
            padded = repeat_last(own, groups * length)
            result = jax.lax.map(lane, padded, batch_size=length if length > 1 else None)
            result = jax.tree.map(lambda a: a[:size], result)
        return result, jax.tree.map(lambda _: True, result)

    return grouped
