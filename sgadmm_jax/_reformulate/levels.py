"""Lay a tree's nodes out level by level, and divide its subtrees among devices.

The solver eliminates a tree's blocks from the leaves to the root, so it wants the nodes of a
*level*, which are those of one stage, side by side. A *slot* is a position in that order. `trees`
calls `levels_of`, and `nodes` turns the result into the `Links` that the solver follows.

Levels differ in size, but a compiled loop needs one shape. So each level is cut into *windows* of
one width, and the loop takes a window at a time.

On a mesh, every device has a copy of the first few levels, which are the *top*. Each subtree below
the top goes to one device. Padding gives all devices equally many slots.

All this is done in NumPy, since it depends only on the shape of the tree.
"""

import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from .._model.branching import Branching

_WINDOW_OVERHEAD = 64  # The fixed cost of a window is about that of so many blocks.
_WIDEST_WINDOW = 1024  # A wider window would not fit in the processor's cache.
# Factors are stored by window, so a window that is not full wastes memory. All windows together may
# take so many times the memory that the blocks themselves would.
_MOST_WINDOW_MEMORY = 4
_SUBTREES_PER_DEVICE = 8  # With several for each device, the devices' loads can be even.
_CACHED_TREES = 4  # The layouts of so many trees are kept, so that a repeated solve skips the work.

_IN_TOP = -1  # Stands for the device of a node that every device has.


class Levels(NamedTuple):
    """The slots of all devices, one device after another.

    The indices in `parent` and `window_starts` count within one device. There, the number of that
    device's slots stands for "none".

    Attributes:
        node: The node in each slot. Padding holds the root.
        slot: For each node, the first slot that holds it.
        parent: The slot of each slot's parent. The root and the padding have none.
        window_starts: For each device, the first slot of each of its windows, and then "none".
        is_real: Whether a slot is not padding.
        num_copies: How many devices have a slot's node: all in the top, and otherwise one.
        width: The number of slots in a window.
        windows: The number of windows in the top, and the most that any device has below it.
        top: The number of slots in the top. It is zero without a mesh.
    """

    node: Int[np.ndarray, " slots"]
    slot: Int[np.ndarray, " nodes"]
    parent: Int[np.ndarray, " slots"]
    window_starts: Int[np.ndarray, " slots"]
    is_real: Bool[np.ndarray, " slots"]
    num_copies: Int[np.ndarray, " slots"]
    width: int
    windows: tuple[int, int]
    top: int


class _DeviceSlots(NamedTuple):
    """The slots of one device.

    Attributes:
        node: The node in each slot. Padding holds the root.
        parent: The slot of each slot's parent, or the number of slots if it has none.
        position_in_level: How many slots of the same level come before each.
        is_real: Whether a slot is not padding.
    """

    node: Int[np.ndarray, " slots"]
    parent: Int[np.ndarray, " slots"]
    position_in_level: Int[np.ndarray, " slots"]
    is_real: Bool[np.ndarray, " slots"]


@functools.lru_cache(_CACHED_TREES)
def levels_of(tree: Branching, num_devices: int | None) -> Levels:
    """The slots and the windows of a tree. `num_devices` is `None` without a mesh."""
    if num_devices is None:
        device_of_node = np.zeros(len(tree), int)
    else:
        device_of_node = _assign_devices(tree, num_devices)
    is_in_top = device_of_node == _IN_TOP

    by_level = np.argsort(tree.stage, stable=True).astype(np.int32)
    nodes_by_device = [
        by_level[np.isin(device_of_node[by_level], (_IN_TOP, device))]
        for device in range(num_devices or 1)
    ]
    slots_per_device = max(map(len, nodes_by_device))
    devices = [_fill_slots(tree, nodes, slots_per_device) for nodes in nodes_by_device]

    node = np.concatenate([device.node for device in devices])
    is_real = np.concatenate([device.is_real for device in devices])
    # The last assignment to an index wins. So in reverse order, each node gets its first slot.
    slot = np.zeros(len(tree), np.int32)
    slot[node[is_real][::-1]] = np.flatnonzero(is_real)[::-1]

    position_in_level = np.stack([device.position_in_level for device in devices])
    width = _choose_width(position_in_level)
    starts_window = position_in_level % width == 0
    slot_on_device = np.arange(slots_per_device, dtype=np.int32)
    window_starts = np.sort(np.where(starts_window, slot_on_device, slots_per_device), axis=1)
    top = int(is_in_top.sum())
    windows_in_top = int(starts_window[0, :top].sum())
    return Levels(
        node=node,
        slot=slot,
        parent=np.concatenate([device.parent for device in devices]),
        window_starts=window_starts.ravel(),
        is_real=is_real,
        num_copies=np.where(is_in_top[node], len(devices), 1),
        width=width,
        windows=(windows_in_top, _count_windows(position_in_level, width) - windows_in_top),
        top=top,
    )


def _fill_slots(tree: Branching, nodes: Int[np.ndarray, " k"], num_slots: int) -> _DeviceSlots:
    """Put one device's nodes, which are sorted by level, into its slots, and pad the rest."""
    is_real = np.arange(num_slots) < len(nodes)
    node = np.pad(nodes, (0, num_slots - len(nodes)))
    # The extra entry at the end is for the root's parent, whose index is -1.
    slot_of_node = np.full(len(tree) + 1, num_slots, np.int32)
    slot_of_node[nodes] = np.arange(len(nodes))
    level = np.where(is_real, tree.stage[node], tree.num_stages)  # The padding is one more level.
    first_of_level = np.searchsorted(level, level)
    return _DeviceSlots(
        node=node,
        parent=slot_of_node[tree.parents[node]],
        position_in_level=np.arange(num_slots) - first_of_level,
        is_real=is_real,
    )


def _count_windows(position_in_level: Int[np.ndarray, "devices slots"], width: int) -> int:
    """The most windows of this width that any device needs. Each level starts a new window."""
    return int((position_in_level % width == 0).sum(1).max())


def _choose_width(position_in_level: Int[np.ndarray, "devices slots"]) -> int:
    """The power of two at which a sweep over all windows is cheapest, within the memory allowed.

    A window is taken to cost `_WINDOW_OVERHEAD` plus its width, however few of its slots are used.
    """
    _, num_slots = position_in_level.shape
    powers_of_two = [2**power for power in range(min(num_slots, _WIDEST_WINDOW).bit_length())]
    num_windows = {width: _count_windows(position_in_level, width) for width in powers_of_two}
    most_memory = _MOST_WINDOW_MEMORY * num_slots
    affordable = [width for width in powers_of_two if num_windows[width] * width <= most_memory]
    return min(affordable, key=lambda width: num_windows[width] * (_WINDOW_OVERHEAD + width))


def _assign_devices(tree: Branching, num_devices: int) -> Int[np.ndarray, " nodes"]:
    """The device of each node, or `_IN_TOP` for a node that all devices have.

    The subtrees begin at the first level below the root that has enough nodes for all devices, or
    else at the widest level. Their nodes are lined up, subtree after subtree, and the line is cut
    into equal parts. Each subtree goes to the device whose part holds its middle.
    """
    sizes_below_root = np.append(np.bincount(tree.stage)[1:], 0)  # The 0 serves a lone root.
    enough = min(_SUBTREES_PER_DEVICE * num_devices, sizes_below_root.max())
    first_level = 1 + np.argmax(sizes_below_root >= enough)
    is_in_subtree = tree.stage >= first_level

    # Pointer jumping leads from each node to its ancestor on that level, which is its own parent.
    subtree_root = np.where(tree.stage > first_level, tree.parent_or_root, np.arange(len(tree)))
    while (subtree_root[subtree_root] != subtree_root).any():
        subtree_root = subtree_root[subtree_root]

    subtree_size = np.bincount(subtree_root[is_in_subtree], minlength=len(tree))
    middle = np.cumsum(subtree_size) - subtree_size // 2 - 1
    device_of_subtree = middle * num_devices // max(subtree_size.sum(), 1)
    return np.where(is_in_subtree, device_of_subtree[subtree_root], _IN_TOP)


def paths_of(tree: Branching) -> Int[np.ndarray, "leaves depth"]:
    """For each leaf, the nodes from the root down to it. A short path repeats its leaf."""
    node = np.flatnonzero(tree.num_children == 0)
    paths = np.empty((len(node), tree.num_stages), np.int32)
    for stage in reversed(range(tree.num_stages)):
        node = np.where(tree.stage[node] > stage, tree.parent_or_root[node], node)
        paths[:, stage] = node
    return paths
