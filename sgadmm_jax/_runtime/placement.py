"""Find out on which devices a call's arrays lie, and bring them together for one program.

The user's arrays may be NumPy arrays, or JAX arrays on any device or mesh. A JAX array is
*committed* if it was placed explicitly. A program runs where its committed arguments are, and JAX
refuses arguments that are committed to different devices.

A concrete array knows its sharding. A tracer has only its type, which shows a sharding along a
mesh's explicit axes, and nothing about automatic ones.
"""

from collections.abc import Sequence
from typing import Any, TypeAlias, TypeVar

import jax
import numpy as np
from jax.core import Tracer
from jax.sharding import NamedSharding, PartitionSpec
from jaxtyping import PyTree

T = TypeVar("T")

Device: TypeAlias = Any  # A `jax.Device`, which type checkers do not accept as a type.

# A NumPy array of up to so many entries reaches a device faster as an argument of each program
# than through `jax.device_put`.
_LARGEST_PASSED_DIRECTLY = 4096


def mesh_of(tree: PyTree) -> Any:
    """The mesh of several devices over which some leaf's first axis is sharded, if that shows.

    It is `None` if there is no such leaf. A tracer gives an `AbstractMesh`, which has the axes but
    not the devices, and a concrete array gives a `Mesh`.
    """
    for leaf in jax.tree.leaves(tree):
        if not isinstance(leaf, jax.Array):
            continue
        sharding = jax.typeof(leaf).sharding if isinstance(leaf, Tracer) else leaf.sharding
        if not isinstance(sharding, NamedSharding):
            continue
        if sharding.mesh.size > 1 and any(sharding.spec[:1]):
            return sharding.mesh
    return None


def platform_of(arrays: Sequence[object]) -> str:
    """The platform, such as "cpu", on which a program with these concrete arguments will run."""
    for array in arrays:
        if isinstance(array, jax.Array) and array.committed:
            device: Device = next(iter(array.sharding.device_set))
            return device.platform
    return default_platform()


def default_platform() -> str:
    """The platform on which a program will run if none of its arguments is committed."""
    device: Device | str | None = jax.default_device.value  # The user may give just a platform.
    if device is None:
        return jax.default_backend()
    return device if isinstance(device, str) else device.platform


def replicate_shards(tree: T) -> T:
    """Replicate every array whose type says that it is sharded, so that each device has all of it.

    Along a mesh's explicit axes, JAX refuses any operation whose result's sharding is ambiguous,
    such as a gather. Code that was not written for a mesh therefore needs whole arrays.
    """

    def replicate(leaf: object) -> object:
        if not isinstance(leaf, jax.Array):
            return leaf
        typed_sharding = jax.typeof(leaf).sharding
        if not any(typed_sharding.spec):
            return leaf
        # The type has only an abstract mesh, and a concrete array needs the one with the devices.
        sharding: Any = typed_sharding if isinstance(leaf, Tracer) else leaf.sharding
        return jax.sharding.reshard(leaf, NamedSharding(sharding.mesh, PartitionSpec()))

    return jax.tree.map(replicate, tree)


def put_large_arrays_on(device: Device | None, tree: T) -> T:
    """Copy the large NumPy arrays to a device once, or every step of a solve would copy them."""

    def put(leaf: object) -> object:
        if type(leaf) is np.ndarray and leaf.size > _LARGEST_PASSED_DIRECTLY:
            return jax.device_put(leaf, device)
        return leaf

    return jax.tree.map(put, tree)


def bring_to_one_device(leaves: list[PyTree]) -> tuple[list[PyTree], Device | None]:
    """Make concrete arrays fit for a program on one device. Return them, and that device.

    The device is that of the first array that is committed to a single one. With no such array it
    is `None`, for JAX's default. An array that is committed anywhere else comes back in NumPy.
    """
    device = None
    usable_leaves = []
    for leaf in leaves:
        if isinstance(leaf, jax.Array) and leaf.committed:
            devices = leaf.sharding.device_set
            if device is None and len(devices) == 1:
                (device,) = devices
            if devices != {device}:
                leaf = np.asarray(leaf)
        usable_leaves.append(leaf)
    return usable_leaves, device
