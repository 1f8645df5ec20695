"""Lay out the nodes of a tree whose stages are independent, for `ScenarioTree.from_stages`.

Each stage has a list of *outcomes*, and every node has one child for each outcome of the next
stage. So the number of nodes in a stage is the product of the numbers of outcomes so far. The shape
is computed in NumPy, while the data and the probabilities may be traced.
"""

import functools
from collections.abc import Sequence

import jax
import numpy as np
from jax.tree_util import KeyPath
from jaxtyping import Float, Int, PyTree

from .arrays import AnyArray, UserData, concatenate
from .data import Reader
from .labels import check_same_order
from .scalars import whole_number
from .tree_nodes import Nodes, read_probabilities
from .unreadable import Unreadable, is_unreadable, refuse_unreadable

# Building a tree takes about this many numbers for each node, however few the node's data has.
_LEAST_ENTRIES_PER_NODE = 10


def nodes_from_stages(
    stages: Sequence[UserData], probabilities: UserData, size_limit: int
) -> Nodes:
    """The nodes of the tree, given each stage's outcomes and their probabilities or `None`.

    A tree of more than `size_limit` numbers is refused before it is built.
    """
    if not isinstance(stages, Sequence | np.ndarray | jax.Array) or not len(stages):
        raise TypeError(f"stages: expected a list with each stage's outcomes, got {stages!r}")
    readers = [Reader() for _ in stages]
    outcomes = [readers[t].read_table(stage, f"stages[{t}]") for t, stage in enumerate(stages)]
    outcomes = _keep_common_fields(outcomes)
    root_dimensions = readers[0].labels.dimensions
    all_dimensions = [dimension for reader in readers for dimension in reader.labels.dimensions]
    check_same_order(root_dimensions, all_dimensions)

    outcome_counts = [len(jax.tree.leaves(of_stage)[0]) for of_stage in outcomes]
    if outcome_counts[0] != 1:
        raise ValueError(f"stages[0]: expected one outcome, the root's, got {outcome_counts[0]}")
    entries_per_node = sum(leaf.size for leaf in jax.tree.leaves(outcomes[0]))
    _check_size(outcome_counts, entries_per_node, whole_number(size_limit, "size_limit"))

    parents, outcome_index = _parents_and_outcomes(outcome_counts)
    data = jax.tree.map(lambda *by_stage: concatenate(by_stage)[outcome_index], *outcomes)
    if probabilities is not None:
        by_outcome = _outcome_probabilities(probabilities, outcome_counts, readers)
        probabilities = by_outcome[outcome_index]
    return Nodes(
        parents=parents, data=data, probabilities=probabilities, dimensions=root_dimensions
    )


def _parents_and_outcomes(
    outcome_counts: list[int],
) -> tuple[Int[np.ndarray, " nodes"], Int[np.ndarray, " nodes"]]:
    """For each node, its parent, and the index of its outcome among those of all stages.

    In a stage with m outcomes, the k-th node has the stage's outcome k % m. Its parent is node
    k // m of the stage before.
    """
    parents = [np.array([-1])]
    outcome_index = [np.array([0])]
    first_parent = 0  # The index of the first node of the stage before.
    first_outcome = 1  # The index of this stage's first outcome.
    for num_outcomes in outcome_counts[1:]:
        num_parents = len(parents[-1])
        k = np.arange(num_parents * num_outcomes)
        parents.append(first_parent + k // num_outcomes)
        outcome_index.append(first_outcome + k % num_outcomes)
        first_parent += num_parents
        first_outcome += num_outcomes
    return np.concatenate(parents), np.concatenate(outcome_index)


def _check_size(outcome_counts: list[int], entries_per_node: int, size_limit: int) -> None:
    """Refuse a tree that would pass the limit, and name the first stage at which it does."""
    nodes_in_stage = 1
    num_nodes = 0
    for t, num_outcomes in enumerate(outcome_counts):
        nodes_in_stage *= num_outcomes
        num_nodes += nodes_in_stage
        entries = num_nodes * max(entries_per_node, _LEAST_ENTRIES_PER_NODE)
        if entries > size_limit:
            raise ValueError(
                f"size_limit: expected a tree of at most {size_limit:,} entries, got {entries:,} "
                f"for {num_nodes:,} nodes by stage {t}. Use fewer outcomes or from_paths, or raise "
                "size_limit if the memory is there."
            )


def _keep_common_fields(stages: list[PyTree]) -> list[PyTree]:
    """Give every stage's outcomes the structure of stage 0, so that the stages can be joined.

    A field must be numeric in every stage, and have the same shape in every outcome. Any other
    becomes `Unreadable` in all stages, so it is an error only if a function reads it, or if no
    other field is left. A field that stage 0 lacks is dropped.
    """
    fields_by_stage = [
        dict(jax.tree.leaves_with_path(outcomes, is_leaf=is_unreadable)) for outcomes in stages
    ]

    def field_if_common(stage: int, path: KeyPath, at_root: PyTree) -> AnyArray | Unreadable:
        for t, fields in enumerate(fields_by_stage):
            field = fields.get(path)
            if isinstance(field, Unreadable):
                return field
            if field is None or field.shape[1:] != at_root.shape[1:]:
                reason = (
                    f"stages[{t}]: expected outcomes like that of stages[0], "
                    f"{_outcome_shapes(stages[0])}, got {_outcome_shapes(stages[t])}"
                )
                return Unreadable(reason=reason, error=ValueError)
        return fields_by_stage[stage][path]

    common = [
        jax.tree.map_with_path(
            functools.partial(field_if_common, stage), stages[0], is_leaf=is_unreadable
        )
        for stage in range(len(stages))
    ]
    if not jax.tree.leaves(common[0]):
        refuse_unreadable(common[0])
    return common


def _outcome_shapes(outcomes: PyTree) -> PyTree:
    """The shape of each field in one outcome, as text for a message."""
    return jax.tree.map(lambda field: str(field.shape[1:]), outcomes)


def _outcome_probabilities(
    probabilities: UserData, outcome_counts: list[int], readers: list[Reader]
) -> Float[AnyArray, " outcomes"]:
    """The probabilities of all stages' outcomes in one array. A stage with `None` has even ones.

    Each stage's reader has read its outcomes, and so puts labelled probabilities in their order.
    """
    if len(probabilities) != len(outcome_counts):
        raise ValueError(
            f"probabilities: expected {len(outcome_counts)} entries, one per stage, "
            f"got {len(probabilities)}"
        )
    by_stage: list[AnyArray] = []
    for t, (entry, num_outcomes) in enumerate(zip(probabilities, outcome_counts, strict=True)):
        if entry is None:
            by_stage.append(np.full(num_outcomes, 1 / num_outcomes))
            continue
        name = f"probabilities[{t}]"
        array = read_probabilities(entry, name, readers[t])
        if array.shape != (num_outcomes,):
            raise ValueError(f"{name}: expected shape ({num_outcomes},), got {array.shape}")
        by_stage.append(array)
    return concatenate(by_stage)
