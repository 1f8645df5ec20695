"""The sparsity rules for the steps that move entries about, add them up or multiply matrices.

`dependence` finds a Jacobian's sparsity pattern by running a function on arrays of *entries*, which
are of two kinds. For a tangent, each entry is the *set* of the inputs that it depends on, as the
bits of a Python integer in an array of NumPy's `object` type. For any other value, the entries are
a boolean *mask* of where it may be nonzero.

In both kinds, the entry of a sum is the bitwise or of its terms' entries, and a step that only
moves values moves their entries in the same way. So most rules here are NumPy's version of the
step. A rule returns `None` if it does not apply, and `dependence` then assumes the worst.

Some rules need the actual indices of a step. They take `known`, which has each operand's value if
that follows from the function's constants alone, and otherwise `None`.
"""

import math
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, ArrayLike

from .graph import Step

Entries = np.ndarray  # Sets or a mask.
KnownValues = Sequence[ArrayLike | None]

# A product with more terms than this is not followed entry by entry.
_MOST_TERMS = 2**27
# A sparse matrix is written out as a dense mask only if that has at most so many entries.
_LARGEST_DENSE_MASK = 8 * _MOST_TERMS
# Gathers and scatters are followed by numbering the entries in float32, which is exact below this.
_FLOAT32_COUNT_LIMIT = 2**24

_READS_BY_INDEX = ("gather", "dynamic_slice")
_SCATTERS = ("scatter", "scatter-add", "scatter-sub")


def union(entries: Entries, axes: int | tuple[int, ...] | None = None) -> Entries:
    """The entries of a sum along these axes, or along all: the bitwise or of its terms' entries."""
    return np.asarray(np.bitwise_or.reduce(entries, axes, initial=0), entries.dtype)


def entries_after_move(
    step: Step, operands: list[Entries], known: KnownValues
) -> list[Entries] | None:
    """The entries of each result of a step that only copies or adds up its operands' values.

    The operands must be all sets or all masks. A result may need broadcasting to its full shape.
    """
    if not operands:
        return None
    parameters = step.parameters.value
    first = operands[0]
    shape = step.results[0].shape
    match step.kind:
        case "broadcast_in_dim":
            return [_align_for_broadcast(first, parameters["broadcast_dimensions"], len(shape))]
        case "reduce_sum":
            return [union(first, tuple(parameters["axes"]))]
        case "cumsum":
            return [_running_union(first, parameters["axis"], is_reversed=parameters["reverse"])]
        case "slice":
            strides = parameters["strides"] or [1] * first.ndim
            slices = map(slice, parameters["start_indices"], parameters["limit_indices"], strides)
            return [first[tuple(slices)]]
        case "split":
            return np.split(first, np.cumsum(parameters["sizes"])[:-1], parameters["axis"])
        case "reshape" if parameters["dimensions"] is not None:
            return [first.transpose(parameters["dimensions"]).reshape(shape)]
        case "reshape" | "squeeze":
            return [first.reshape(shape)]
        case "transpose":
            return [first.transpose(parameters["permutation"])]
        case "rev":
            return [np.flip(first, tuple(parameters["dimensions"]))]
        case "tile":
            return [np.tile(first, parameters["reps"])]
        case "concatenate":
            return [np.concatenate(operands, parameters["dimension"])]
        case "stack":
            return [np.stack(operands, parameters["axis"])]
        case "unstack":
            return list(np.moveaxis(first, parameters["axis"], 0))
        case "pad":
            return [_pad(first, filler=operands[1], config=parameters["padding_config"])]
    return _move_by_index(step, operands, known)


def _align_for_broadcast(entries: Entries, targets: Sequence[int], rank: int) -> Entries:
    """Move axis k to axis `targets[k]` of an array of this rank, whose other axes have length one.

    The targets need not be in order, in which case the step also transposes.
    """
    lengths = dict(zip(targets, entries.shape, strict=True))
    in_order = entries.transpose(np.argsort(targets).tolist())
    return in_order.reshape([lengths.get(axis, 1) for axis in range(rank)])


def _running_union(entries: Entries, axis: int, *, is_reversed: bool) -> Entries:
    """The entries of a cumulative sum along an axis, from its start or else from its end."""
    flipped_axes = (axis,) if is_reversed else ()
    return np.flip(np.bitwise_or.accumulate(np.flip(entries, flipped_axes), axis), flipped_axes)


def _pad(entries: Entries, *, filler: Entries, config: Sequence[tuple[int, int, int]]) -> Entries:
    """`lax.pad` in NumPy, whose own `pad` can neither cut an array short nor spread it out.

    For each axis, `config` gives the number of fillers before the entries, after them, and between
    each two. A negative number at an end removes entries there.
    """
    for axis, (before, after, between) in enumerate(config):
        old = np.moveaxis(entries, axis, 0)
        new_length = before + len(old) + max(len(old) - 1, 0) * between + after
        positions = before + (between + 1) * np.arange(len(old))
        is_inside = (positions >= 0) & (positions < new_length)
        new = np.full((new_length, *old.shape[1:]), filler[()], entries.dtype)
        new[positions[is_inside]] = old[is_inside]
        entries = np.moveaxis(new, 0, axis)
    return entries


def _move_by_index(step: Step, operands: list[Entries], known: KnownValues) -> list[Entries] | None:
    """The entries of the result of a gather, a scatter or a dynamic slice with known indices.

    XLA's rules for indexing are intricate, so they are not repeated here. Instead the first
    operand's entries are *labelled* 1, 2, 3 and so on, and JAX itself applies the step to those
    labels. The label 0 stands for any place that is out of bounds.
    """
    first = operands[0]
    if not 0 < first.size < _FLOAT32_COUNT_LIMIT:
        return None
    if step.kind in _READS_BY_INDEX:
        indices, updates = known[1:], None
    elif step.kind in _SCATTERS:
        indices, updates = known[1:2], operands[2]
    elif step.kind == "dynamic_update_slice":
        indices, updates = known[2:], operands[1]
    else:
        return None
    if any(index is None for index in indices):
        return None
    labels = np.arange(1, first.size + 1, dtype=np.float32).reshape(first.shape)
    if updates is None:
        return [_read_by_index(step, first, labels, indices)]
    return [_write_by_index(step, first, labels, indices, updates)]


def _read_by_index(
    step: Step, source: Entries, labels: np.ndarray, indices: Sequence[Any]
) -> Entries:
    """The entries that a gather or a dynamic slice takes from a source with these labels."""
    parameters = step.parameters.value
    if step.kind == "gather":
        parameters = parameters | {"fill_value": 0}
    labels_read = np.asarray(step.primitive.bind(labels, *indices, **parameters), int)
    # A read out of bounds gives a constant. That may be nonzero, but it depends on no input.
    is_mask = source.dtype == bool
    by_label = np.append(np.array([is_mask], source.dtype), source)
    return by_label[labels_read, ...]


def _write_by_index(
    step: Step, target: Entries, labels: np.ndarray, indices: Sequence[Any], updates: Entries
) -> Entries:
    """The entries of a target with these labels, after a step has written the updates into it.

    An update is united with the entry that it lands on, even if the step overwrites that entry.
    """
    parameters = step.parameters.value

    def write_into_zeros(values: Array) -> Array:
        zeros = 0 * labels
        if step.kind == "dynamic_update_slice":
            return step.primitive.bind(zeros, values, *indices)
        return jax.lax.scatter_add(
            zeros, indices[0], values, parameters["dimension_numbers"], mode=parameters["mode"]
        )

    # The transpose of a write is a read, which gives each update the label of its destination.
    _, transpose = jax.vjp(write_into_zeros, np.zeros(updates.shape, np.float32))
    (destinations,) = transpose(labels)
    by_label = np.append(np.array([False], target.dtype), target)
    np.bitwise_or.at(by_label, np.asarray(destinations, int).ravel(), updates.ravel())
    return by_label[1:].reshape(target.shape)


def entries_of_product(step: Step, operands: list[Entries], known: KnownValues) -> Entries | None:
    """The entries of a product with a dense or a sparse matrix, or `None` for any other step.

    Both factors are first arranged with three axes: the batch, the axes that reach the result, and
    those that are summed over. Entry [b, i, j] of the result is then the sum over k of
    left[b, i, k] right[b, j, k].
    """
    if step.kind in ("bcoo_dot_general", "bcsr_dot_general"):
        matrix = _mask_of_sparse_matrix(step, operands[0], known)
        if matrix is None:
            return None
        left, right = matrix, operands[-1]
    elif step.kind == "dot_general":
        left, right = operands
    else:
        return None

    summed_axes, batch_axes = step.parameters.value["dimension_numbers"]
    left = _with_three_axes(left, batch=batch_axes[0], summed=summed_axes[0])
    right = _with_three_axes(right, batch=batch_axes[1], summed=summed_axes[1])
    if left.dtype == bool and right.dtype == bool:
        entries = _product_of_masks(left, right)
    elif right.dtype == bool:
        entries = _product_of_sets_and_mask(left, right)
    elif left.dtype == bool:
        entries = _product_of_sets_and_mask(right, left).swapaxes(1, 2)
    else:  # Both hold sets, so an entry depends on all of its row and all of its column.
        entries = union(left, 2)[:, :, None] | union(right, 2)[:, None]
    return entries.reshape(step.results[0].shape)


def _with_three_axes(factor: Entries, *, batch: Sequence[int], summed: Sequence[int]) -> Entries:
    """A factor with its batch axes merged into one, then its other axes, then its summed ones."""
    others = [axis for axis in range(factor.ndim) if axis not in (*summed, *batch)]
    sizes = [math.prod(factor.shape[axis] for axis in axes) for axes in (batch, others, summed)]
    return factor.transpose([*batch, *others, *summed]).reshape(sizes)


def _product_of_masks(left: Entries, right: Entries) -> Entries:
    """The mask of a product: entry [b, i, j] is set if some k has left[b, i, k] and right[b, j, k].

    If a factor is too large for that, an entry is set if its row and its column each have any k.
    """
    if max(left.size, right.size) > _MOST_TERMS:
        return np.expand_dims(left.any(2), 2) & np.expand_dims(right.any(2), 1)
    return left.astype(np.float32) @ right.astype(np.float32).swapaxes(1, 2) > 0


def _product_of_sets_and_mask(sets: Entries, mask: Entries) -> Entries:
    """The sets of a product: entry [b, i, j] unites sets[b, i, k] over the k with mask[b, j, k].

    If the mask is full, or that would take too many unions, it unites them over all k.
    """
    num_batches, num_rows, _ = sets.shape
    num_columns = mask.shape[1]
    if mask.all() or num_rows * np.count_nonzero(mask) > _MOST_TERMS:
        return np.broadcast_to(union(sets, 2)[:, :, None], (num_batches, num_rows, num_columns))
    by_column = np.zeros((num_batches, num_columns, num_rows), object)
    b, j, k = np.nonzero(mask)
    np.bitwise_or.at(by_column, (b, j), sets[b, :, k])
    return by_column.swapaxes(1, 2)


def _mask_of_sparse_matrix(step: Step, stored: Entries, known: KnownValues) -> Entries | None:
    """Where the BCOO or BCSR matrix of a product has stored values, as a dense mask.

    The step's operands are the `stored` values, one or two arrays of indices, and the other factor.
    It is `None` unless the values are a vector that is no tangent, and the indices are known.
    """
    shape = step.parameters.value["lhs_spinfo"].shape
    indices = known[1:-1]
    is_constant_vector = stored.dtype == bool and stored.ndim == 1
    has_known_indices = all(index is not None for index in indices)
    if not (is_constant_vector and has_known_indices) or math.prod(shape) > _LARGEST_DENSE_MASK:
        return None

    coordinates = np.asarray(indices[0])
    if len(indices) == 2:  # BCSR has each value's column, and the position where each row starts.
        row_starts = np.asarray(indices[1])
        rows = np.searchsorted(row_starts, np.arange(len(coordinates)), "right") - 1
        coordinates = np.c_[rows, coordinates]
    # JAX pads a sparse matrix with coordinates that are out of bounds.
    is_in_bounds = ((coordinates < shape) & (coordinates >= -np.array(shape))).all(1)
    mask = np.zeros(shape, bool)
    mask[tuple(coordinates[is_in_bounds].T)] = True
    return mask
