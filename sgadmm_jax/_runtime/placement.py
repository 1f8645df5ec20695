"""Where arguments lie, and how to bring them together."""

from typing import Any, TypeVar

import jax
import numpy as np
from jax.core import Tracer
from jax.sharding import NamedSharding, PartitionSpec

T = TypeVar("T")


def mesh_of(tree: Any) -> Any:
    """The mesh over which some leaf's first axis is split, if that can be known."""
    for leaf in jax.tree.leaves(tree):
        if isinstance(leaf, jax.Array):
            sharding: Any = jax.typeof(leaf).sharding if isinstance(leaf, Tracer) else leaf.sharding
            named = isinstance(sharding, NamedSharding) and sharding.mesh.size > 1
            if named and any(sharding.spec[:1]):
                return sharding.mesh
    return None


def platform_of(arrays: list[Any]) -> str:
    """Where a program with these concrete arguments will run."""
    for leaf in arrays:
        if isinstance(leaf, jax.Array) and leaf.committed:
            devices: Any = leaf.sharding.device_set
            return next(iter(devices)).platform
    device: Any = jax.default_device.value
    return jax.default_backend() if device is None else getattr(device, "platform", device)


def unsharded(tree: T) -> T:
    """With every array whole on each device, where its type says that it is split."""

    def gather(leaf: Any) -> Any:
        sharding = jax.typeof(leaf).sharding if isinstance(leaf, jax.Array) else None
        if sharding is None or not any(sharding.spec):
            return leaf
        mesh = sharding.mesh if isinstance(leaf, Tracer) else leaf.sharding.mesh
        return jax.sharding.reshard(leaf, NamedSharding(mesh, PartitionSpec()))

    return jax.tree.map(gather, tree)


def placed(tree: T, device: Any = None) -> T:
    """With its large NumPy arrays on the device. Small ones travel faster as arguments."""
    return jax.tree.map(
        lambda a: jax.device_put(a, device) if type(a) is np.ndarray and a.size > 4096 else a, tree
    )


def on_one_device(leaves: list[Any]) -> tuple[list[Any], Any]:
    """Concrete arrays for a program on one device, and that device: the first one in use."""
    device, moved = None, []
    for leaf in leaves:
        if isinstance(leaf, jax.Array) and leaf.committed:
            devices = leaf.sharding.device_set
            if device is None and len(devices) == 1:
                (device,) = devices
            if devices != {device}:
                leaf = np.asarray(leaf)
        moved.append(leaf)
    return moved, device
