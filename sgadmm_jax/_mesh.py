"""Run a solve on every device of a mesh, each with its own share of the scenarios."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, PyTree

from ._scenarios import repeat_last
from ._solution import Solution


def on_mesh(
    run: Callable[[Any, Any], Solution], shared: PyTree, each: PyTree, mesh: Mesh
) -> Solution:
    """`run(shared, this device's rows of each)` in one `shard_map`.

    Results with a row for each scenario stay sharded if their number divides evenly. The
    others are replicated, so that every process can read them.
    """
    count, axes = len(jax.tree.leaves(each)[0]), mesh.axis_names
    whole, split = PartitionSpec(), PartitionSpec(axes)
    even = count % mesh.size == 0
    arrays, static = eqx.partition(shared, eqx.is_array)
    each = repeat_last(each, -(-count // mesh.size) * mesh.size)
    # JAX moves data along automatic axes by itself, but not along explicit ones.
    explicit = tuple(
        a for a, t in zip(axes, mesh.axis_types, strict=True) if t == AxisType.Explicit
    )
    if explicit:
        each = jax.sharding.reshard(each, NamedSharding(mesh, PartitionSpec(explicit)))
        arrays = jax.sharding.reshard(arrays, NamedSharding(mesh, whole))

    def gather(rows: Array) -> Array:
        return rows if even else jax.lax.all_gather(rows, axes, tiled=True)[:count]

    def local(arrays: PyTree, each: PyTree) -> tuple[Solution, Solution]:
        solution = run(eqx.combine(arrays, static), each)
        nothing = jax.tree.map(lambda _: False, solution)
        long, short = eqx.partition(
            solution, eqx.tree_at(_long, nothing, replace_fn=lambda _: True)
        )
        return jax.tree.map(gather, long), short

    specs: dict[str, Any] = {
        "in_specs": (whole, split),
        "out_specs": (split if even else whole, whole),
    }
    return eqx.combine(*jax.shard_map(local, mesh=mesh, check_vma=False, **specs)(arrays, each))


def _long(solution: Solution) -> list[Any]:
    own = solution.multipliers
    return jax.tree.leaves(
        (solution.binding, own.constraints, own.equalities, own.player_constraints)
    )
