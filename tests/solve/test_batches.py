"""A batch of solutions can be indexed, and names its statuses."""

import chex
import equinox as eqx
import jax
import numpy as np
import pytest

from sgadmm_jax import Status

from ..storage.test_pickles import load

ONE = load(3)["two_stages"]
FAILED = eqx.tree_at(lambda solution: solution.status, ONE, np.int32(Status.STALLED))


def stacked(*solutions):
    return jax.tree.map(lambda *leaves: np.stack(leaves), *solutions)


BATCH = stacked(ONE, FAILED, ONE)


def test_a_status_has_a_name():
    assert ONE.status_name == "SOLVED"
    assert BATCH.status_name.tolist() == ["SOLVED", "STALLED", "SOLVED"]
    assert repr(BATCH) == "Solution batch of shape (3,): 2 SOLVED, 1 STALLED"


def test_an_index_gives_one_solution():
    chex.assert_trees_all_equal(BATCH[-1], ONE)
    assert repr(BATCH[1]).startswith("Solution: STALLED")


def test_a_mask_or_a_slice_gives_a_batch():
    chex.assert_trees_all_equal(BATCH[BATCH.success], stacked(ONE, ONE))
    chex.assert_trees_all_equal(BATCH[1:], stacked(FAILED, ONE))


def test_an_index_applies_to_the_axes_of_the_batch_alone():
    chex.assert_trees_all_equal(stacked(BATCH, BATCH)[..., 1], stacked(FAILED, FAILED))


def test_a_loop_over_a_batch_ends():
    assert len(BATCH) == 3
    assert [solution.status_name for solution in BATCH] == ["SOLVED", "STALLED", "SOLVED"]


def test_an_index_may_be_traced():
    assert jax.jit(lambda batch, index: batch[index].status)(BATCH, 1) == Status.STALLED


def test_a_single_solution_is_true_and_takes_no_index():
    assert FAILED
    with pytest.raises(TypeError, match="expected a batch of solutions"):
        ONE[0]
