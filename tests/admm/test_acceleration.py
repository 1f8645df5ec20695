"""ADMM by itself, with its own penalties and acceleration, against NumPy."""

import numpy as np
import pytest

import sgadmm_jax as sg
from benchmarks import reference

from ..planted import plant, wide_options
from ..quadratic import flat, quietly

ALONE = sg.ScenarioADMM()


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
def test_reusing_factors_changes_the_work_and_not_the_iterates():
    """On costs that are not quadratic. Without it, each subgame solver does all the work itself."""
    example = sg.games.market(20)
    methods = [
        sg.ScenarioADMM.paper(0.1),
        sg.ScenarioADMM.paper(0.1, reuse_factors=False),
        sg.ScenarioADMM.paper(0.1, sg.FischerBurmeister(), reuse_factors=False),
    ]
    solutions = [
        quietly(sg.solve, *example, method=method, max_iterations=15) for method in methods
    ]
    assert solutions[0].binding.any()
    assert len({int(solution.work.newton_steps) for solution in solutions}) == 3
    for solution in solutions[1:]:
        np.testing.assert_allclose(flat(solution.x), flat(solutions[0].x), atol=1e-8)
