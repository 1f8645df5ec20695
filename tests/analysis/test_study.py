"""Studies of scenario counts, and reduced scenarios."""

import jax
import numpy as np
import pytest

import sgadmm_jax as sg

KEY = jax.random.key(0)


class Recorder:
    """A sampler that keeps what it has drawn. The first is the fresh sample."""

    def __init__(self, low=0.0):
        self.low, self.drawn = low, []

    def __call__(self, key, count):
        rng = np.random.default_rng(int(jax.random.bits(key, dtype="uint32")))
        self.drawn.append(rng.uniform([0, self.low], [2, 1], (count, 2)))
        return self.drawn[-1]


@pytest.mark.slow
def test_each_count_is_solved_for_its_own_sample_and_failures_are_shown():
    """One player aims at a mean. The other rises to the least limit, which may be below zero."""
    costs = [lambda x, t: (x[0] - t[0]) ** 2 + (x[0] - t[0]) ** 4, lambda x, t: -x[1]]
    game, sampler = sg.Game(costs, lambda x, t: x[1] - t[1], lower=0.0), Recorder(-2e-5)
    with pytest.warns(sg.SolveWarning, match="solves failed"):
        found = sg.study(game, sampler, (0.0, 0.0), (3, 700, 40000), 4, key=KEY, fresh=500)
    fresh, *samples = sampler.drawn
    for place, sample in zip(np.ndindex(3, 4), samples, strict=True):
        assert found.success[place] == (sample[:, 1].min() >= 0)
        if found.success[place]:
            gap = found.x[0][place] - sample[:, 0]
            assert abs((2 * gap + 4 * gap**3).mean()) < 1e-7
            assert found.x[1][place] == pytest.approx(sample[:, 1].min(), abs=1e-8)
            assert found.violation_rate[place] == pytest.approx(
                (fresh[:, 1] < found.x[1][place]).mean()
            )
            gaps = (
                np.append(found.x[0][place], np.linspace(0.5, 1.5, 2001))[:, None]
                - fresh[None, :, 0]
            )
            now, *others = (gaps**2 + gaps**4).mean(1)
            assert found.costs[place][0] == pytest.approx(now)
            np.testing.assert_allclose(found.regret[place], [now - min(others), 0], atol=1e-6)
    assert "INFEASIBLE" in repr(found) and (found.seconds > 0).all()
    assert any("failed" in text.get_text() for text in sg.plot.study(found).texts)


@pytest.mark.slow
@pytest.mark.parametrize("staged", [True, False])
def test_two_stages_and_a_crowd(staged):
    game, x0, more = (
        sg.AggregativeGame(lambda a, _, __, t: (a - t[0]) ** 2 / 2, np.zeros(1)),
        0.0,
        {},
    )
    if staged:
        game = sg.TwoStageGame([lambda x, y, t: (x[0] + y[0] - t[0]) ** 2 + y[0] ** 2])
        x0, more = (0.0,), {"y0": (0.0,)}
    sampler = Recorder()
    found = sg.study(game, sampler, x0, [8], 3, key=KEY, fresh=50, progress=False, **more)
    fresh, *means = (sample[:, 0].mean() for sample in sampler.drawn)
    np.testing.assert_allclose(np.ravel(found.x), means, atol=1e-7)
    np.testing.assert_allclose(found.regret.ravel(), (np.array(means) - fresh) ** 2 / 2, atol=1e-7)


@pytest.mark.slow
def test_a_study_counts_the_work_of_each_solve():
    """With the cost x^2/2 - x, all copies agree, and the error shrinks by rho S / (1 + rho S)."""
    game, method = sg.Game([lambda x, t: x[0] ** 2 / 2 - x[0]]), sg.ScenarioADMM.paper(0.25)
    options = {"key": KEY, "fresh": 2, "progress": False, "method": method}
    found = sg.study(game, Recorder(), (0.0,), [4, 16], 2, **options)
    needed = np.log(1e-8) / np.log([[1 / 2] * 2, [4 / 5] * 2])
    assert ((needed <= found.iterations) & (found.iterations < 1.5 * needed)).all()
    assert (found.newton_steps >= found.iterations).all()
    assert "iterations Newton steps" in repr(found)


def test_a_bad_study_is_refused():
    game = sg.Game([lambda x, t: x[0] ** 2])
    for words, sampler, more in [
        ("expected 2000 scenarios", lambda key, count: np.zeros(3), {}),
        ("counts", Recorder(), {"counts": ()}),
        ("history", Recorder(), {"history": True}),
    ]:
        with pytest.raises((TypeError, ValueError), match=words):
            sg.study(game, sampler, (0.0,), key=KEY, **more)


def test_reduced_scenarios_keep_the_means_and_valid_fields():
    rng = np.random.default_rng(0)
    data = {
        "price": rng.normal(size=(500, 2)),
        "bus": rng.choice([2, 7], 500),
        "on": rng.random(500) < 0.5,
    }
    for given in (None, rng.random(500) ** 4):
        few, weights = sg.reduce_scenarios(data, 12, key=KEY, weights=given)
        assert weights.shape == (12,) and weights.sum() == pytest.approx(1)
        np.testing.assert_allclose(weights @ few["price"], np.average(data["price"], 0, given))
        assert set(few["bus"]) == {2, 7} and few["on"].dtype == bool
    few, weights = sg.reduce_scenarios([1.0, 5.0, 1.0, 1.0], 3, key=KEY)
    assert few.tolist() == [1, 5] and weights.tolist() == [0.75, 0.25]
    with pytest.raises(ValueError, match="at most the 500"):
        sg.reduce_scenarios(data, 501, key=KEY)
