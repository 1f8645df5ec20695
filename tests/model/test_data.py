"""Data keeps its meaning, or is refused with the cause."""

import collections

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr

import sgadmm_jax as sg

GAME = sg.Game([lambda x, theta: (x[0] - theta["d"]) ** 2])
FRAME = pd.DataFrame({"d": [10.0, 30.0]}, index=["low", "high"])


def mean(scenarios, game=GAME, x0=0.0, **options):
    solution = sg.solve(game, scenarios, (x0,), **options)
    assert solution.success
    return pytest.approx(float(solution.x[0]), rel=1e-5)


def test_labels_are_matched():
    weights = pd.Series({"high": 0.1, "low": 0.9})
    assert mean(FRAME, weights=weights) == 12
    assert mean({"d": FRAME["d"]}, weights=weights) == 12
    assert mean(FRAME.rename_axis("case").to_xarray(), weights=weights) == 12
    assert mean(FRAME, weights=pd.Series([0.9, 0.1])) == 12
    game = sg.Game([lambda x, theta: (x[0] - theta["d"] * theta["w"]) ** 2])
    assert mean({"d": FRAME["d"], "w": weights}, game) == 6
    assert sg.discard(GAME, FRAME, (0.0,), count=0, weights=weights).solution.x[0] == pytest.approx(
        12
    )
    with pytest.raises(ValueError, match=r"weights: expected the row labels of scenarios\['d'\]"):
        mean(FRAME, weights=pd.Series({"high": 0.1, "medium": 0.9}))


def test_labelled_bounds_follow_the_start():
    game = sg.Game([lambda x, _: -x[0].sum()], upper=(pd.Series({"b": 2.0, "a": 1.0}),))
    solution = sg.solve(game, None, (pd.Series({"a": 0.0, "b": 0.0}),))
    np.testing.assert_allclose(solution.x[0], [1, 2])


def test_masks():
    masked = np.ma.masked_equal([2.0, -9999, 4], -9999)
    for given in ({"d": masked}, {"d": [masked, masked]}):
        with pytest.raises(TypeError, match=r"scenarios\['d'\].*mask"):
            mean(given)
    with pytest.raises(TypeError, match=r"weights.*mask"):
        mean({"d": np.ones(3)}, weights=masked)
    with pytest.raises(TypeError, match=r"x0\[0\].*mask"):
        mean(FRAME, x0=masked)
    assert mean({"d": np.ma.array([2.0, 4.0]), "unread": masked[:2]}) == 3


@pytest.mark.slow
def test_large_integers():
    big = {"d": np.array([3 * 10**9, 5 * 10**9])}
    billions = sg.Game([lambda x, theta: (x[0] - theta["d"] / 1e9) ** 2])
    pair = pd.DataFrame({"a": [60_000, 40_000], "b": [50_000, 50_000], "id": [10**12, 10**13]})
    products = [
        lambda theta: theta["a"] * theta["b"],
        lambda theta: jnp.stack([theta["a"], theta["b"]]).prod(),
        lambda theta: theta["a"] * 50_000,
        lambda theta: (jnp.full(50_000, theta["a"])).sum(),
        lambda theta: jax.lax.scan(lambda s, _: (s + 1000 * theta["a"], None), 0, length=50)[0],
    ]
    games = [sg.Game([lambda x, theta, f=f: (x[0] - f(theta) / 1e9) ** 2]) for f in products]
    assert mean(big, billions) == 4 and mean(pair, games[0]) == 2.5
    with jax.enable_x64(False):
        with pytest.raises(TypeError, match=r"scenarios\['d'\].*32 bits"):
            mean(big, billions)
        for game in games:
            with pytest.raises(ValueError, match=r"scenarios\['a'\].*costs\[0\] may overflow"):
                mean(pair, game)
        assert mean(pair, sg.Game([lambda x, t: (x[0] - 1e-9 * t["a"] * t["b"]) ** 2])) == 2.5
        assert mean(FRAME, weights=np.array([9 * 10**12, 10**12])) == 12


@pytest.mark.slow
def test_infinite_limits():
    game = sg.Game([lambda x, _: (x[0] - 9) ** 2], lambda x, theta: x[0] - theta)
    limits = np.array([np.inf, 4, np.inf])
    assert mean(limits, game) == 4 and mean(np.full(3, np.inf), game) == 9
    gradient = jax.grad(lambda limits: sg.solve(game, limits, (0.0,)).x[0])(limits)
    np.testing.assert_allclose(gradient, [0, 1, 0], atol=1e-9)
    assert sg.validate(game, limits, (5.0,)).violations == 1
    assert sg.verify(game, limits, (4.0,)).success
    assert sg.assess_risk(game, limits, sg.solve(game, limits, (0.0,))).support == 1


@pytest.mark.parametrize(
    "use",
    [lambda name: name, lambda name: 2.0 * (name == "a"), jnp.asarray, lambda name: name.size],
)
def test_only_reading_text_or_dates_is_an_error(use):
    frame = FRAME.assign(name=["a", "b"], day=pd.to_datetime(["2026-01-01", "2026-01-02"]))
    assert mean(frame) == 20
    for column in ("name", "day"):
        game = sg.Game([lambda x, theta, column=column: (x[0] - use(theta[column])) ** 2])
        with pytest.raises(TypeError, match=rf"scenarios\['{column}'\]: expected real numbers"):
            mean(frame, game)


@pytest.mark.slow
def test_unread_text_passes_through_every_call():
    frame = pd.DataFrame({"d": [1.0, 2.0, 3.0], "name": ["a", "b", "c"]})
    game = sg.Game([lambda x, _: (x[0] - 5) ** 2], lambda x, theta: x[0] - theta["d"])
    assert sg.verify(game, frame, (1.0,)).success and sg.diagnose(game, frame, (1.0,)).monotone
    assert sg.validate(game, frame, (1.5,)).violations == 1
    assert sg.discard(game, frame, (0.0,), count=1).solution.x[0] == pytest.approx(2)


@pytest.mark.slow
@pytest.mark.parametrize(
    "scenarios",
    [
        [{"d": 10, "name": "low"}, {"d": 30.0, "name": "high"}],
        np.array([(10.0, "low"), (30.0, "high")], [("d", float), ("name", "U4")]),
        pl.DataFrame({"d": [10.0, 30.0], "name": ["low", "high"]}),
        FRAME.astype("Float64"),
        FRAME.astype(object),
        xr.Dataset({"d": ("case", [10.0, 30.0]), "load": (("hour", "case"), np.ones((3, 2)))}),
    ],
    ids=["records", "structured", "polars", "nullable", "objects", "xarray"],
)
def test_tables(scenarios):
    assert mean(scenarios) == 20


@pytest.mark.parametrize("frame", [FRAME.astype("Float64"), pl.DataFrame({"d": [10.0, 30.0]})])
def test_a_table_has_its_say_in_the_precision(frame):
    assert sg.solve(GAME, frame, (np.float32(0),)).x[0].dtype == np.float64


@pytest.mark.slow
def test_named_tuples_and_malformed_tables():
    row = collections.namedtuple("Row", "d")
    assert mean([row(10), row(30)], sg.Game([lambda x, theta: (x[0] - theta.d) ** 2])) == 20
    with pytest.raises(ValueError, match=r"scenarios\[1\]: expected the fields of"):
        mean([{"d": 1}, {"e": 2}])
    with pytest.raises(ValueError, match="scenarios: expected a Dataset whose variables"):
        mean(xr.Dataset({"d": ("a", [1.0]), "e": ("b", [1.0])}))


@pytest.mark.slow
@pytest.mark.parametrize("hours", [2, 3])
def test_the_dimension_of_scenarios_in_a_dataset(hours):
    demand, tariff = np.arange(2.0 * hours).reshape(2, hours) ** 2, np.arange(1.0, hours + 1)
    game = sg.Game([lambda x, theta: (x[0] - theta["demand"] @ theta["tariff"]) ** 2])

    def dataset(name):
        fields = {"demand": ((name, "hour"), demand), "tariff": ("hour", tariff)}
        return xr.Dataset(fields, {name: ["low", "high"]})

    data, expected = dataset("scenario"), (demand @ tariff).mean()
    assert mean(data, game) == expected == mean(data.transpose(), game)
    assert mean({"demand": data.demand.T, "tariff": np.tile(tariff, (2, 1))}, game) == expected
    assert mean(data, game, weights=pd.Series({"high": 1, "low": 0})) == demand[1] @ tariff
    with pytest.raises(ValueError, match=r"scenarios\['tariff'\] has no dimension 'draw'"):
        mean(dataset("draw"), game)
    with pytest.warns(UserWarning, match=r"\['tariff'\] has no dimension 'day'.*along 'hour'"):
        mean(dataset("day"), sg.Game([lambda x, theta: (x[0] - theta["tariff"]) ** 2]))


def test_a_vast_iteration_limit():
    assert mean(FRAME, max_iterations=10**12) == 20
    with pytest.raises(ValueError, match="max_iterations: expected a history of at most"):
        mean(FRAME, max_iterations=10**12, history=True)
