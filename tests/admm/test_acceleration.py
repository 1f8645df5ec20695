"""ADMM by itself, with its own penalties and acceleration, against NumPy."""

import numpy as np
import pytest

import sgadmm_jax as sg
from benchmarks import reference

from ..planted import plant, wide_options
from ..quadratic import flat, quietly

ALONE = sg.ADMM(screening=False, polish=False)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "model"), [("rendezvous", reference.Rendezvous), ("market", reference.Market)]
)
def test_it_takes_tens_of_iterations(name, model):
    example = getattr(sg.games, name)(150)
    solution = sg.solve(*example, method=ALONE)
    assert solution.success and solution.binding.any() and solution.iterations < 60
    assert reference.error(flat(solution.x), reference.answer(model(example.scenarios))) < 1e-7


@pytest.mark.parametrize("seed", range(10))
def test_planted_games(seed):
    planted = plant(seed, (2, 3, 1), 60, 2, 1, **wide_options(seed, 6))
    solution = planted.solve(method=ALONE)
    assert solution.success and planted.residual(solution.x, active=1e-6) < 1e-6


@pytest.mark.slow
def test_kept_inverses_leave_algorithm_1_as_it_is(monkeypatch):
    """On costs that are not quadratic, beside the subgame solver taking every subgame."""
    example, options = sg.games.market(20), {"method": sg.ADMM.paper(0.1), "history": True}
    kept = quietly(sg.solve, *example, max_iterations=15, **options)
    monkeypatch.setattr("sgadmm_jax._admm.algorithm._MOST_KEPT", 0)
    solved = quietly(sg.solve, *example, max_iterations=16, **options)  # A program of its own.
    assert kept.binding.any() and kept.work.newton_steps != solved.work.newton_steps
    np.testing.assert_allclose(
        np.hstack(kept.history.x), np.hstack(solved.history.x)[:16], atol=1e-8
    )
