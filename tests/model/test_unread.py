"""A field that no function reads causes no error, and one that is read names its fault."""

import collections
import datetime
import decimal

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr
from scipy import sparse

import sgadmm_jax as sg

D = np.array([10.0, 30.0])
GAME = sg.Game([lambda x, theta: (x[0] - theta["d"]) ** 2])
DAY = datetime.timedelta(days=1)


class Stubborn:
    def __array__(self, *_, **__):
        raise RuntimeError("it is on another device")


FIELDS = {
    "durations": np.array([1, 2], "m8[s]"),
    "pandas durations": pd.Series([DAY, 2 * DAY]),
    "ragged lists": [[1, 2], [3]],
    "ragged arrays": [np.ones(3), np.ones(1)],
    "ragged series": pd.Series([[1, 2], [3]]),
    "another length": np.arange(24.0),
    "other labels": pd.Series([1.0, 2.0], index=["p", "q"]),
    "a number": 3,
    "text": "run 1",
    "nothing": [],
    "missing values": [1.0, None],
    "complex numbers": np.ones(2, complex),
    "decimals": [decimal.Decimal(1), decimal.Decimal(2)],
    "a sparse matrix": sparse.eye_array(2),
    "a function": print,
    "a set": {1, 2},
    "a dict with mixed keys": {0: "a", "b": 1},
    "a defaultdict": collections.defaultdict(list, {0: "a", "b": 1}),
    "a lazy frame": pl.LazyFrame({"a": [1]}),
    "no array": Stubborn(),
}
TABLES = {
    "mixed column labels": pd.DataFrame({"d": D, 0: ["a", "b"], (1, 2): ["c", "d"]}),
    "mixed keys": {"d": D, 0: ["a", "b"]},
    "mixed row labels": pd.DataFrame({"d": D}, index=[0, "b"]),
    "repeated columns": pd.DataFrame([[10.0, 1, 2], [30.0, 3, 4]], columns=["d", "e", "e"]),
    "pandas": pd.DataFrame({"d": D, "wait": [DAY, DAY], "tags": [[1], [2, 3]]}),
    "polars": pl.DataFrame({"d": D, "wait": [DAY, DAY], "tags": [[1], [2, 3]]}),
    "pyarrow": pa.table({"d": D, "wait": [DAY, DAY], "tags": [[1], [2, 3]], "who": ["a", None]}),
    "a record batch": pa.record_batch({"d": D, "who": ["a", "b"]}),
    "records": [{"d": 10.0, "tags": [1], "note": {0: "a", "b": 1}}, {"d": 30.0, "tags": [2, 3]}],
    "a dataset": xr.Dataset({"d": ("run", D), "crs": 0, "names": ("unit", ["a", "b", "c"])}),
    "a dataset of cases": xr.Dataset({"d": ("case", D), "hours": ("hour", [1, 2, 3])}),
}


def answer(scenarios, game=GAME):
    return float(sg.solve(game, scenarios, (0.0,)).x[0])


@pytest.mark.parametrize("name", FIELDS)
def test_an_unread_field_is_ignored(name):
    labelled = pd.Series(D, index=["low", "high"])
    assert answer({"a": FIELDS[name], "d": labelled}) == pytest.approx(20)


@pytest.mark.slow
@pytest.mark.parametrize("name", TABLES)
def test_a_table_with_unread_fields_is_read(name):
    assert answer(TABLES[name]) == pytest.approx(20)


@pytest.mark.parametrize(
    ("name", "error", "message"),
    [
        ("durations", TypeError, "expected real numbers"),
        ("ragged lists", ValueError, "expected rows of equal length"),
        ("ragged series", ValueError, "expected rows of equal length"),
        ("another length", ValueError, "expected a leading axis of 24"),
        ("a number", ValueError, "expected a leading axis of scenarios"),
        ("no array", TypeError, "it is on another device"),
    ],
)
def test_reading_such_a_field_names_its_fault(name, error, message):
    game = sg.Game([lambda x, theta: (x[0] - theta["d"] - jnp.sum(theta["a"])) ** 2])
    with pytest.raises(error, match=message):
        answer({"a": FIELDS[name], "d": D}, game)


def test_a_lazy_frame_is_refused_with_the_call_that_converts_it():
    with pytest.raises(TypeError, match=r"LazyFrame. Call .collect\(\)"):
        answer(pl.LazyFrame({"d": D}))


def test_an_integer_label_can_be_read_beside_text_ones():
    game = sg.Game([lambda x, theta: (x[0] - theta[0]) ** 2])
    assert answer(pd.DataFrame({0: D, "name": ["a", "b"]}), game) == pytest.approx(20)


def test_a_jitted_function_may_be_handed_the_whole_scenario():
    game = sg.Game([jax.jit(GAME.costs[0])])
    assert answer({"d": D, "name": ["a", "b"], "hours": np.ones(3)}, game) == pytest.approx(20)


def test_stages_may_differ_in_unread_fields():
    stages = [{"d": [1.0], "name": ["root"], "tags": [[1]]}, {"d": D, "tags": [[1, 2], [3, 4]]}]
    np.testing.assert_array_equal(sg.ScenarioTree.from_stages(stages).data["d"], [1, 10, 30])


def test_a_tree_ignores_a_field_that_has_no_row_for_each_node():
    tree = sg.ScenarioTree([-1, 0], {"d": D, "a": np.ones(5)})
    np.testing.assert_array_equal(jax.tree.leaves(tree.data), [D])


def test_paths_may_have_a_field_with_no_stages():
    paths = {"d": np.array([[1.0, 10.0], [1.0, 30.0]]), "number": np.arange(2)}
    tree = sg.ScenarioTree.from_paths(paths, 2, key=jax.random.key(0))
    np.testing.assert_array_equal(tree.data["d"], [1, 10, 30])


def test_a_crowd_ignores_unread_fields_of_its_members_and_scenarios():
    members = pd.DataFrame({"size": [1.0, 2.0], "wait": [DAY, DAY], 0: [[1], [2, 3]]})
    game = sg.AggregativeGame(lambda own, _, m, t: (own - m["size"] * t["d"]) ** 2, members)
    found = sg.validate(game, {"d": D, "hours": np.ones(3)}, np.zeros(2))
    np.testing.assert_allclose(found.costs, [500, 2000])


@pytest.mark.slow
def test_fresh_scenarios_may_have_other_unread_fields():
    solved, fresh = {"d": D, "name": ["a", "b"]}, {"d": np.full(30, 21.0), "name": ["long"] * 30}
    solution = sg.solve(GAME, solved, (0.0,))
    found = sg.regret(GAME, solved, solution, fresh | {"number": np.arange(30)})
    assert found.estimate[0] == pytest.approx(1)
