"""Run a function on every device of a mesh, each with its own share of the scenarios."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
from jax.sharding import AxisType, NamedSharding, PartitionSpec
from jaxtyping import Array, PyTree

from .arrays import repeat_last

T = TypeVar("T")


class PerScenario(NamedTuple):
    """Marks arrays with a row for each scenario. All others are the same on every device."""

    arrays: PyTree


class ScenarioSharding(NamedTuple):
    """`count` scenarios in equal, contiguous shares over all axes of a mesh."""

    mesh: Any
    count: int  # type: ignore[assignment]

    def shard_map(
        self, function: Callable[..., T], enter: bool = True, leave: bool = True
    ) -> Callable[..., T]:
        """`function` in one `shard_map`, taking and giving whole arrays.

        Results marked `PerScenario` stay sharded if their rows divide evenly. The others are
        replicated, so that every process can read them. Without `enter` or `leave`, arguments
        or results are instead each device's own, stacked along a new first axis.
        """
        mesh, axes = self.mesh, self.mesh.axis_names
        whole, split = PartitionSpec(), PartitionSpec(axes)
        even = self.count % mesh.size == 0

        def gather(rows: Array) -> Array:
            return rows if even else jax.lax.all_gather(rows, axes, tiled=True)[: self.count]

        def call(*arguments: Any) -> T:
            shared, each, join = _partition(arguments, enter)
            joins = []

            def local(shared: list[Any], each: list[Any]) -> tuple[list[Any], list[Any]]:
                result = function(*join(shared, each if enter else [a[0] for a in each]))
                shared, each, rejoin = _partition(result, leave)
                joins.append(rejoin)
                return shared, [gather(a) if leave else a[None] for a in each]

            if enter:
                each = repeat_last(each, -(-self.count // mesh.size) * mesh.size)
                shared, each = self._placed(shared, each)
            specs: dict[str, Any] = {
                "in_specs": (whole, split),
                "out_specs": (whole, split if even or not leave else whole),
            }
            results = jax.shard_map(local, mesh=mesh, check_vma=False, **specs)(shared, each)
            return joins[-1](*results)

        call.__name__ = function.__name__
        return call

    def _placed(self, shared: list[Any], each: list[Any]) -> tuple[list[Any], list[Any]]:
        """JAX moves data along automatic axes by itself, but not along explicit ones."""
        kinds = zip(self.mesh.axis_names, self.mesh.axis_types, strict=True)
        explicit = tuple(axis for axis, kind in kinds if kind == AxisType.Explicit)
        if not explicit:
            return shared, each
        return (
            jax.sharding.reshard(shared, NamedSharding(self.mesh, PartitionSpec())),
            jax.sharding.reshard(each, NamedSharding(self.mesh, PartitionSpec(explicit))),
        )


def _partition(tree: Any, marked: bool) -> tuple[list[Any], list[Any], Callable[..., Any]]:
    """The leaves outside and inside `PerScenario`, and how to rejoin them. Unless `marked`, all
    are in."""
    leaves, structure = jax.tree.flatten(tree)
    inside = [
        not marked or isinstance(node, PerScenario)
        for node in jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, PerScenario))
        for _ in jax.tree.leaves(node)
    ]

    def join(shared: list[Any], each: list[Any]) -> Any:
        sources = (iter(shared), iter(each))
        return jax.tree.unflatten(structure, [next(sources[flag]) for flag in inside])

    pairs = list(zip(leaves, inside, strict=True))
    return [a for a, flag in pairs if not flag], [a for a, flag in pairs if flag], join


def from_first_device(tree: T, axes: tuple[str, ...]) -> T:
    """The first device's values on all devices.

    Their arithmetic may differ by an ulp. If that decided a loop that holds a collective, one
    device would leave it and the others would wait for ever.
    """
    return jax.tree.map(lambda a: jax.lax.all_gather(a, axes)[0], tree) if axes else tree
