"""What the steps that move, add up and multiply entries do to their sets, or to their masks."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from .graph import Step

Entries = np.ndarray  # Of integers as objects, or of booleans.

_MOST_TERMS = 2**27  # Of a product that is followed entry by entry.


def union(entries: Entries, axes: Any = None) -> Entries:
    return np.asarray(np.bitwise_or.reduce(entries, axes, initial=0), entries.dtype)


def moved(step: Step, operands: list[Entries], known: list[Any]) -> list[Entries] | None:
    """For a step that is linear with no coefficients. Its indices must be `known`."""
    if not operands:
        return None
    given, first, shape = step.parameters.value, operands[0], step.results[0].shape
    match step.kind:
        case "broadcast_in_dim":
            return [_broadcast(first, given["broadcast_dimensions"], len(shape))]
        case "reduce_sum":
            return [union(first, tuple(given["axes"]))]
        case "cumsum":
            flips = (given["axis"],) * given["reverse"]
            return [np.flip(np.bitwise_or.accumulate(np.flip(first, flips), given["axis"]), flips)]
        case "slice":
            strides = given["strides"] or [1] * first.ndim
            return [first[*map(slice, given["start_indices"], given["limit_indices"], strides)]]
        case "split":
            return np.split(first, np.cumsum(given["sizes"])[:-1], given["axis"])
        case "reshape" if given["dimensions"] is not None:
            return [first.transpose(given["dimensions"]).reshape(shape)]
        case "reshape" | "squeeze":
            return [first.reshape(shape)]
        case "transpose":
            return [first.transpose(given["permutation"])]
        case "rev":
            return [np.flip(first, tuple(given["dimensions"]))]
        case "tile":
            return [np.tile(first, given["reps"])]
        case "concatenate":
            return [np.concatenate(operands, given["dimension"])]
        case "stack":
            return [np.stack(operands, given["axis"])]
        case "unstack":
            return list(np.moveaxis(first, given["axis"], 0))
        case "pad":
            return [_padded(first, operands[1], given["padding_config"])]
    return _indexed(step, operands, known) if 0 < first.size < 2**24 else None


def _broadcast(entries: Entries, targets: Sequence[int], rank: int) -> Entries:
    """Move axis k to axis `targets[k]` of an array of this rank, whose other axes have length one.

    The targets need not be in order, in which case the step also transposes.
    """
    lengths = dict(zip(targets, entries.shape, strict=True))
    in_order = entries.transpose(np.argsort(targets).tolist())
    return in_order.reshape([lengths.get(axis, 1) for axis in range(rank)])


def _padded(entries: Entries, filler: Entries, sides: Any) -> Entries:
    for axis, (low, high, gap) in enumerate(sides):
        count = entries.shape[axis]
        place, length = low + (gap + 1) * np.arange(count), low + high + max(count - 1, 0) * gap
        shape = (length + count, *np.delete(entries.shape, axis))
        padded, inside = (
            np.full(shape, filler[()], entries.dtype),
            (place >= 0) & (place < shape[0]),
        )
        padded[place[inside]] = np.moveaxis(entries, axis, 0)[inside]
        entries = np.moveaxis(padded, 0, axis)
    return entries


def _indexed(step: Step, operands: list[Entries], known: list[Any]) -> list[Entries] | None:
    """JAX itself says where each entry goes, by moving their numbers from one on."""
    given, first, kind = step.parameters.value, operands[0], step.kind
    reads = kind in ("gather", "dynamic_slice")
    writes = kind in ("scatter", "scatter-add", "scatter-sub", "dynamic_update_slice")
    updates = 1 if kind == "dynamic_update_slice" else 2
    indices = [own for k, own in enumerate(known) if k and (reads or k != updates)]
    if not (reads or writes) or any(own is None for own in indices):
        return None
    numbers = np.arange(1, first.size + 1, dtype=np.float32).reshape(first.shape)
    found = np.append(np.array([reads and first.dtype == bool], first.dtype), first)
    options = given | {"fill_value": 0} if kind == "gather" else given
    if reads:
        return [found[np.asarray(step.primitive.bind(numbers, *indices, **options), int), ...]]

    def put(values: Any) -> Any:
        if kind == "dynamic_update_slice":
            return step.primitive.bind(0 * numbers, values, *indices)
        layout, mode = given["dimension_numbers"], given["mode"]
        return jax.lax.scatter_add(0 * numbers, indices[0], values, layout, mode=mode)

    (to,) = jax.vjp(put, np.zeros(operands[updates].shape, np.float32))[1](numbers)
    np.bitwise_or.at(found, np.asarray(to, int).ravel(), operands[updates].ravel())
    return [found[1:].reshape(first.shape)]


def product(step: Step, operands: list[Entries], known: list[Any]) -> Entries | None:
    """For a product with a dense or a sparse matrix."""
    if step.kind in ("bcoo_dot_general", "bcsr_dot_general"):
        if (matrix := _sparse_mask(step, operands[0], known)) is None:
            return None
        operands = [matrix, operands[-1]]
    elif step.kind != "dot_general":
        return None

    def arranged(own: Entries, summed: Any, batch: Any) -> Entries:
        """As the batch, the rest, and what is summed over."""
        groups = (batch, [k for k in range(own.ndim) if k not in (*summed, *batch)], summed)
        sizes = [math.prod(own.shape[k] for k in group) for group in groups]
        return own.transpose([k for group in groups for k in group]).reshape(sizes)

    left, right = map(arranged, operands, *step.parameters.value["dimension_numbers"])
    if left.dtype == right.dtype == bool:
        found = _product_of_masks(left, right)
    elif left.dtype == right.dtype:
        found = union(left, 2)[:, :, None] | union(right, 2)[:, None]
    else:
        found = _masked(left, right) if right.dtype == bool else _masked(right, left).swapaxes(1, 2)
    return found.reshape(step.results[0].shape)


def _product_of_masks(left: Entries, right: Entries) -> Entries:
    """Where a product of two constants may be nonzero. Both are summed over their last axis.

    Past `_MOST_TERMS` entries, an entry counts if its row and its column each have a nonzero.
    """
    if max(left.size, right.size) > _MOST_TERMS:
        return np.expand_dims(left.any(2), 2) & np.expand_dims(right.any(2), 1)
    return left.astype(np.float32) @ right.astype(np.float32).swapaxes(1, 2) > 0


def _masked(sets: Entries, mask: Entries) -> Entries:
    shape = (*sets.shape[:2], mask.shape[1])
    if mask.all() or sets.shape[1] * np.count_nonzero(mask) > _MOST_TERMS:
        return np.broadcast_to(union(sets, 2)[:, :, None], shape)
    found, (batch, row, term) = np.zeros((shape[0], shape[2], shape[1]), object), np.nonzero(mask)
    np.bitwise_or.at(found, (batch, row), sets[batch, :, term])
    return found.swapaxes(1, 2)


def _sparse_mask(step: Step, data: Entries, known: list[Any]) -> Entries | None:
    shape, indices = step.parameters.value["lhs_spinfo"].shape, known[1:-1]
    plain = data.dtype == bool and data.ndim == 1 and math.prod(shape) <= 8 * _MOST_TERMS
    if not plain or any(own is None for own in indices):
        return None
    at, mask = np.asarray(indices[0]), np.zeros(shape, bool)
    if len(indices) == 2:
        at = np.c_[np.searchsorted(np.asarray(indices[1]), np.arange(len(at)), "right") - 1, at]
    mask[*at[((at < shape) & (at >= -np.array(shape))).all(1)].T] = True
    return mask
