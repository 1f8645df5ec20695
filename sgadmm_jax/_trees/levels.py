"""Lay a tree's nodes out level by level, and share its subtrees among devices."""

import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from .._modelling.branching import Branching

_STEP = 64  # A window's fixed cost, in blocks.
_WIDEST = 1024  # A wider window would leave the cache.
_SUBTREES = 8  # For each device, so that their loads can be even.


class Levels(NamedTuple):
    """Each device's *slots*, one device after another. See `Links` and `Slots`.

    Attributes:
        node: The node in each slot. Padding has the root.
        slot: The first slot that holds each node.
        copies: How many slots hold a slot's node.
    """

    node: Int[np.ndarray, " slots"]
    slot: Int[np.ndarray, " nodes"]
    parent: Int[np.ndarray, " slots"]
    first: Int[np.ndarray, " slots"]
    last: Int[np.ndarray, " slots"]
    real: Bool[np.ndarray, " slots"]
    copies: Int[np.ndarray, " slots"]
    width: int
    chunks: tuple[int, int]
    top: int


@functools.lru_cache(4)
def levels_of(tree: Branching, devices: int | None) -> Levels:
    """`devices` is `None` without a mesh."""
    order = np.argsort(tree.stage, stable=True).astype(np.int32)
    owner = np.zeros(len(tree), int) if devices is None else _owners(tree, devices)
    shares = [order[np.isin(owner[order], (-1, device))] for device in range(devices or 1)]
    length, top, columns = max(map(len, shares)), int((owner < 0).sum()), []
    for nodes in shares:
        real, node = np.arange(length) < len(nodes), np.pad(nodes, (0, length - len(nodes)))
        place = np.full(len(tree) + 1, length, np.int32)
        place[nodes] = np.arange(len(nodes))
        stage = np.where(real, tree.stage[node], tree.depth)
        ends = (np.searchsorted(stage, stage, side).astype(np.int32) for side in ("left", "right"))
        columns.append((node, place[tree.parents[node]], *ends, real))
    node, parent, first, last, real = map(np.concatenate, zip(*columns, strict=True))
    slot = np.zeros(len(tree), np.int32)
    slot[node[real][::-1]] = np.flatnonzero(real)[::-1]

    def windows(width: int) -> tuple[int, int]:
        """Those that open in the top, and the most in the rest of a device's slots."""
        opens = ((np.arange(len(node)) % length - first) % width == 0).reshape(-1, length)
        return int(opens[0, :top].sum()), int(opens[:, top:].sum(1).max())

    widths = [2**k for k in range(min(length, _WIDEST).bit_length())]
    width = min(widths, key=lambda width: sum(windows(width)) * (_STEP + width))
    copies = np.where(owner[node] < 0, len(shares), 1)
    return Levels(node, slot, parent, first, last, real, copies, width, windows(width), top)


def _owners(tree: Branching, devices: int) -> Int[np.ndarray, " nodes"]:
    """Each node's device, or -1 in the top. That ends at the first level that is wide enough."""
    sizes = np.append(np.bincount(tree.stage)[1:], 0)
    cut = 1 + np.argmax(sizes >= min(_SUBTREES * devices, sizes.max()))
    below = tree.stage >= cut
    head = np.where(tree.stage > cut, tree.above, np.arange(len(tree)))
    while (head[head] != head).any():
        head = head[head]
    load = np.bincount(head[below], minlength=len(tree))
    device = (np.cumsum(load) - load // 2 - 1) * devices // max(load.sum(), 1)
    return np.where(below, device[head], -1)


def paths_of(tree: Branching) -> Int[np.ndarray, "leaves depth"]:
    """Each leaf's ancestors from the root on, and then the leaf itself again and again."""
    node = np.flatnonzero(tree.children == 0)
    paths = np.empty((len(node), tree.depth), np.int32)
    for stage in reversed(range(tree.depth)):
        paths[:, stage] = node = np.where(tree.stage[node] > stage, tree.above[node], node)
    return paths
