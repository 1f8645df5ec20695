"""Lay a tree's nodes out level by level, and share its subtrees among devices."""

import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from .._model.branching import Branching

_STEP = 64  # A window's fixed cost, in blocks.
_WIDEST = 1024  # A wider window would leave the cache.
_ROOM = 4  # Factors are kept by window, and may take so many times the room of the blocks' own.
_SUBTREES = 8  # For each device, so that their loads can be even.


class Levels(NamedTuple):
    """Each device's *slots*, one device after another. See `Links` and `BlockTable`.

    Attributes:
        node: The node in each slot. Padding has the root.
        slot: The first slot that holds each node.
        copies: How many slots hold a slot's node.
    """

    node: Int[np.ndarray, " slots"]
    slot: Int[np.ndarray, " nodes"]
    parent: Int[np.ndarray, " slots"]
    opens: Int[np.ndarray, " slots"]
    real: Bool[np.ndarray, " slots"]
    copies: Int[np.ndarray, " slots"]
    width: int
    windows: tuple[int, int]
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
        rank = np.arange(length) - np.searchsorted(stage, stage)  # Within its level.
        columns.append((node, place[tree.parents[node]], rank, real))
    node, parent, rank, real = map(np.concatenate, zip(*columns, strict=True))
    slot = np.zeros(len(tree), np.int32)
    slot[node[real][::-1]] = np.flatnonzero(real)[::-1]

    def opening(width: int) -> Bool[np.ndarray, "devices length"]:
        return (rank % width == 0).reshape(-1, length)

    counts = {
        2**k: int(opening(2**k).sum(1).max()) for k in range(min(length, _WIDEST).bit_length())
    }
    widths = [width for width, count in counts.items() if count * width <= _ROOM * length]
    width = min(widths, key=lambda width: counts[width] * (_STEP + width))
    opens = np.sort(np.where(opening(width), np.arange(length, dtype=np.int32), length)).ravel()
    in_top, copies = int(opening(width)[0, :top].sum()), np.where(owner[node] < 0, len(shares), 1)
    return Levels(
        node, slot, parent, opens, real, copies, width, (in_top, counts[width] - in_top), top
    )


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
