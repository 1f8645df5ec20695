"""Building trees."""

import jax
import numpy as np
import pytest

import sgadmm_jax as sg


@pytest.mark.parametrize(
    ("parents", "rows", "chances", "words"),
    [
        ([-1, 2, 0], 3, None, "node 1, got node 2"),
        ([-1, 0, -1], 3, None, "node 2, got a second root"),
        ([0, 0], 2, None, "node 0, the root"),
        ([-1, 0, 1, 1], 4, [1, 1, 0.5, 0.4], "children of node 1"),
        ([-1, 0, 0], 3, [1, 1.5, -0.5], "node 2"),
        ([-1, 0, 0], 2, None, "node 2 has none"),
        ([-1, 0, 0], 3, [1, 1], r"shape \(3,\)"),
    ],
)
def test_a_malformed_tree_is_refused_by_its_node(parents, rows, chances, words):
    with pytest.raises(ValueError, match=words):
        sg.ScenarioTree(parents, np.zeros(rows), chances)


def test_a_vast_tree_is_refused_before_it_is_built():
    with pytest.raises(ValueError, match="by stage 8"):
        sg.ScenarioTree.from_stages([np.zeros(1)] + [np.zeros(10)] * 40)


def test_independent_stages():
    tree = sg.ScenarioTree.from_stages([[0], [1, 2], [3, 4, 5]], [None, [0.25, 0.75], None])
    assert tree.parents.tolist() == [-1, 0, 0, 1, 1, 1, 2, 2, 2]
    assert tree.data.tolist() == [0, 1, 2, 3, 4, 5, 3, 4, 5]
    assert tree.stage.tolist() == [0, 1, 1] + [2] * 6
    np.testing.assert_allclose(tree.weights, [1, 0.25, 0.75] + [1 / 12] * 3 + [0.25] * 3)


def test_clustered_paths_keep_each_stage_s_mean_and_valid_flags():
    level = np.random.default_rng(0).normal(size=(300, 4, 2)).cumsum(1)
    paths = {"level": level, "high": level[..., 0] > 0}
    tree = sg.ScenarioTree.from_paths(paths, [3, 2, 2], key=jax.random.key(0))
    assert np.bincount(tree.stage).tolist() == [1, 3, 6, 12] and tree.data["high"].dtype == bool
    for t in range(4):
        mean = (tree.weights * (tree.stage == t)) @ tree.data["level"]
        np.testing.assert_allclose(mean, level[:, t].mean(0), atol=1e-12)


def test_a_plot_has_a_line_for_each_link():
    _, tree, _ = sg.games.hydro(3, 2)
    axes = sg.plot.over_tree(tree, tree.data["demand"])
    ends = np.array(axes.collections[0].get_segments())[:, 1]
    np.testing.assert_allclose(ends, np.c_[tree.stage, tree.data["demand"]][1:])
