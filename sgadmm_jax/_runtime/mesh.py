"""Run a function on every device of a mesh, each with its own shard of the scenarios.

`jax.shard_map` wants a partition spec for every leaf, and an axis that the devices divide evenly.
The solver's pytrees are large and deeply nested, and the user chooses the number of scenarios. So
the arrays that have a scenario axis are wrapped in `PerScenario` where they are made, and
`ScenarioSharding.shard_map` works out the specs and the padding from those marks.

A plain call uses it for each jitted step, in `programs`. A traced call wraps its whole solve in it.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
from jax.sharding import AbstractMesh, AxisType, Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, PyTree

from .arrays import repeat_last

T = TypeVar("T")


class PerScenario(NamedTuple):
    """Marks arrays as having the scenarios along their first axis, so that a mesh shards them.

    All arrays outside such a mark are the same on every device.

    Attributes:
        arrays: Any pytree of such arrays.
    """

    arrays: PyTree


class ScenarioSharding(NamedTuple):
    """A division of the scenarios into equal, contiguous shards, one for each device of a mesh.

    If the devices do not divide the scenarios evenly, the last scenario is repeated as padding.

    Attributes:
        mesh: The devices. All its axes together act as one.
        num_scenarios: The number of real scenarios, without the padding.
    """

    mesh: Mesh | AbstractMesh
    num_scenarios: int

    def shard_map(
        self, function: Callable[..., T], *, takes_whole: bool = True, returns_whole: bool = True
    ) -> Callable[..., T]:
        """Wrap a function of one device's shard in a `jax.shard_map`.

        By default the wrapper takes and returns *whole* arrays, which hold all scenarios. Results
        that are marked `PerScenario` stay sharded if the scenarios divide evenly. All other results
        are replicated, so that every process can read them.

        The steps of a plain call instead pass each other *stacked* arrays. Every leaf, marked or
        not, then has a new first axis with one entry for each device, which is that device's value.

        Args:
            function: What each device runs.
            takes_whole: Whether the arguments are whole, and not stacked.
            returns_whole: Whether the results are whole, and not stacked.
        """
        mesh, axes = self.mesh, self.mesh.axis_names
        divides_evenly = self.num_scenarios % mesh.size == 0
        padded_count = -(-self.num_scenarios // mesh.size) * mesh.size
        results_stay_sharded = divides_evenly or not returns_whole
        in_specs = (PartitionSpec(), PartitionSpec(axes))
        out_specs = in_specs if results_stay_sharded else (PartitionSpec(), PartitionSpec())

        def prepare_result(shard: Array) -> Array:
            if not returns_whole:
                return shard[None]
            if divides_evenly:
                return shard
            return jax.lax.all_gather(shard, axes, tiled=True)[: self.num_scenarios]

        def call(*arguments: PyTree) -> T:
            inputs = _split_leaves(arguments, by_marks=takes_whole)
            # The structure of the results is known only once the function has been traced.
            result_builders = []

            def on_each_device(
                replicated: list[Array], sharded: list[Array]
            ) -> tuple[list[Array], list[Array]]:
                if not takes_whole:
                    sharded = [stack[0] for stack in sharded]
                result = function(*inputs.rebuild(replicated, sharded))
                outputs = _split_leaves(result, by_marks=returns_whole)
                result_builders.append(outputs.rebuild)
                return outputs.replicated, [prepare_result(shard) for shard in outputs.sharded]

            replicated, sharded = inputs.replicated, inputs.sharded
            if takes_whole:
                sharded = repeat_last(sharded, padded_count)
                replicated, sharded = self._reshard_explicit_axes(replicated, sharded)
            on_all_devices = jax.shard_map(
                on_each_device, mesh=mesh, in_specs=in_specs, out_specs=out_specs, check_vma=False
            )
            results = on_all_devices(replicated, sharded)
            return result_builders[-1](*results)

        call.__name__ = function.__name__  # `jit` names a program after its function.
        return call

    def _reshard_explicit_axes(
        self, replicated: list[Array], sharded: list[Array]
    ) -> tuple[list[Array], list[Array]]:
        """Lay the arguments out as the `shard_map` expects them.

        JAX moves data along a mesh's automatic axes by itself, but not along its explicit ones.
        """
        axis_types = zip(self.mesh.axis_names, self.mesh.axis_types, strict=True)
        explicit_axes = tuple(axis for axis, kind in axis_types if kind == AxisType.Explicit)
        if not explicit_axes:
            return replicated, sharded
        return (
            jax.sharding.reshard(replicated, NamedSharding(self.mesh, PartitionSpec())),
            jax.sharding.reshard(sharded, NamedSharding(self.mesh, PartitionSpec(explicit_axes))),
        )


class _SplitLeaves(NamedTuple):
    """The leaves of a pytree in two lists, each of which takes a single partition spec.

    Attributes:
        replicated: The leaves that are the same on every device.
        sharded: The leaves whose first axis is divided among the devices.
        rebuild: Makes a pytree of the original structure from two such lists.
    """

    replicated: list[Array]
    sharded: list[Array]
    rebuild: Callable[[list[Array], list[Array]], PyTree]


def _split_leaves(tree: PyTree, *, by_marks: bool) -> _SplitLeaves:
    """Sort a pytree's leaves. The sharded ones are those inside a `PerScenario`, or else all."""
    leaves, structure = jax.tree.flatten(tree)
    nodes = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, PerScenario))
    is_sharded = [
        not by_marks or isinstance(node, PerScenario)
        for node in nodes
        for _ in jax.tree.leaves(node)
    ]

    def rebuild(replicated: list[Array], sharded: list[Array]) -> PyTree:
        replicated_left, sharded_left = iter(replicated), iter(sharded)
        merged = [next(sharded_left if flag else replicated_left) for flag in is_sharded]
        return jax.tree.unflatten(structure, merged)

    return _SplitLeaves(
        replicated=[leaf for leaf, flag in zip(leaves, is_sharded, strict=True) if not flag],
        sharded=[leaf for leaf, flag in zip(leaves, is_sharded, strict=True) if flag],
        rebuild=rebuild,
    )


def from_first_device(tree: T, axes: tuple[str, ...]) -> T:
    """Give every device along these mesh axes the first device's values. With no axes, do nothing.

    Devices that compute the same thing may differ in the last bit. If that bit decided whether to
    leave a loop that holds a collective, one device would leave and the others would wait for ever.
    """
    if not axes:
        return tree
    return jax.tree.map(lambda leaf: jax.lax.all_gather(leaf, axes)[0], tree)
