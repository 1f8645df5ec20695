"""Labelled arrays are matched on every dimension, or refused with the dimension's name."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import sgadmm_jax as sg

HOURS = {"hour": ["day", "night"]}
PRICE = xr.DataArray([[1.0, 2.0], [3.0, 5.0]], HOURS, ("scenario", "hour"))
LOAD = 10 * PRICE
BACKWARD = {"hour": ["night", "day"]}
GAME = sg.Game([lambda x, t: ((x[0] - t["price"] @ t["load"]) ** 2).sum()])
START = xr.DataArray(np.zeros(2), HOURS, "hour")


def mean_cost(scenarios, x=0.0, game=GAME):
    return float(sg.validate(game, scenarios, (x,)).costs[0])


def test_arrays_with_the_same_labels_are_read():
    assert mean_cost({"price": PRICE, "load": LOAD.T}) == (50**2 + 340**2) / 2


def test_rows_are_matched_by_label():
    price, load = (a.assign_coords(scenario=["low", "high"]) for a in (PRICE, LOAD))
    assert mean_cost({"price": price, "load": load[::-1]}) == (50**2 + 340**2) / 2


@pytest.mark.parametrize("load", [LOAD.sel(BACKWARD), LOAD.assign_coords(hour=["day", "dusk"])])
def test_other_labels_along_a_later_dimension_are_refused(load):
    with pytest.raises(ValueError, match="along the dimension 'hour'"):
        mean_cost({"price": PRICE, "load": load})


def test_an_error_from_unequal_lengths_names_the_dimension():
    load = LOAD.reindex(hour=["day", "dusk", "night"], fill_value=0)
    with pytest.raises(TypeError, match="Along the dimension 'hour'"):
        mean_cost({"price": PRICE, "load": load})


def test_the_labels_of_an_unread_field_do_not_matter():
    scenarios = {"an unread one": LOAD.sel(BACKWARD), "price": PRICE, "load": LOAD}
    assert mean_cost(scenarios) == (50**2 + 340**2) / 2


def test_a_square_array_and_its_transpose_are_refused():
    price = PRICE.expand_dims(bus=2, axis=2)
    with pytest.raises(ValueError, match="expected the dimension 'bus' before 'hour'"):
        mean_cost({"price": price, "load": price.transpose("scenario", "bus", "hour")})


def test_records_must_label_their_arrays_alike():
    rows = [{"k": k, "price": PRICE[k], "load": LOAD[k]} for k in range(2)]
    assert mean_cost(rows) == (50**2 + 340**2) / 2
    rows[1]["load"] = LOAD[1].sel(BACKWARD)
    with pytest.raises(ValueError, match="the same labels along 'hour' in every row"):
        mean_cost(rows)


def crowd(members, **bounds):
    return sg.AggregativeGame(lambda own, total, m, t: ((own - m) ** 2).sum(), members, **bounds)


DATA = {"price": PRICE, "load": LOAD}
MEMBERS = PRICE.rename(scenario="member")
ON_TREE = sg.MultistageGame([lambda _, x, t: ((x[0] - t) ** 2).sum()], (0.0,))
CLASHES = {
    "start": lambda: sg.solve(GAME, DATA, (START.sel(BACKWARD),)),
    "bound": lambda: sg.solve(
        sg.Game(GAME.costs, upper=(START.sel(BACKWARD),)), DATA, [START.data]
    ),
    "members": lambda: sg.solve(crowd(MEMBERS), PRICE.sel(BACKWARD), np.zeros(2)),
    "members' bound": lambda: sg.solve(crowd(MEMBERS, upper=START.sel(BACKWARD)), None, START.data),
    "stages": lambda: sg.ScenarioTree.from_stages([PRICE[:1], PRICE.sel(BACKWARD)]),
    "tree": lambda: sg.solve(ON_TREE, sg.ScenarioTree([-1, 0], PRICE), (START.sel(BACKWARD),)),
}


@pytest.mark.parametrize("name", CLASHES)
def test_two_arguments_must_have_a_dimension_in_one_order(name):
    with pytest.raises(ValueError, match="along the dimension 'hour'"):
        CLASHES[name]()


def test_fresh_scenarios_must_have_a_dimension_in_the_same_order():
    solution, fresh = sg.solve(GAME, DATA, (0.0,)), PRICE[[0, 1] * 15].sel(BACKWARD)
    with pytest.raises(ValueError, match="along the dimension 'hour'"):
        sg.regret(GAME, DATA, solution, {"price": fresh, "load": fresh})


def test_a_bound_for_each_member_is_matched_by_label():
    game = crowd(pd.Series({"a": 1.0, "b": 2.0}), upper=pd.Series({"b": 5.0, "a": 1.0}))
    assert sg.validate(game, None, np.array([1.0, 5.0])).violations == 0


def test_a_stage_s_probabilities_are_matched_with_its_outcomes_by_label():
    stages = [pd.Series([20.0]), pd.Series({"low": 10.0, "high": 30.0})]
    tree = sg.ScenarioTree.from_stages(stages, [None, pd.Series({"high": 0.1, "low": 0.9})])
    np.testing.assert_array_equal(tree.data, [20, 10, 30])
    np.testing.assert_array_equal(tree.probabilities, [1, 0.9, 0.1])


def test_a_stage_s_probabilities_with_other_labels_are_refused():
    stages = [pd.Series([20.0]), pd.Series({"low": 10.0, "high": 30.0})]
    with pytest.raises(ValueError, match=r"probabilities\[1\]: expected the row labels"):
        sg.ScenarioTree.from_stages(stages, [None, pd.Series({"dry": 0.9, "wet": 0.1})])
