"""The ready-made games, against published answers, Clarabel and NumPy."""

import jax
import numpy as np
import pytest

import sgadmm_jax as sg
from benchmarks import reference
from benchmarks.peers import cone

from .quadratic import flat

pytestmark = pytest.mark.slow

RENDEZVOUS = """
 0.0219175  0.0538200  0.0131658  0.0375702  0.0076080
 0.0247418  0.0049688  0.0149595  0.0050675  0.0079406
-0.0204542 -0.0535292 -0.0122286 -0.0373073 -0.0070714
-0.0245208 -0.0047173 -0.0147952 -0.0049931 -0.0078493
"""
MARKET = """
14.041492  8.575586  3.725132  5.607481
 5.774500  7.969933  7.265830 12.290486
 6.958251  8.941572 15.173973 10.486647
13.509409 13.782688 13.798752  9.722560
12.384113 10.244340 13.619723 15.195525
"""


@pytest.mark.parametrize(
    ("name", "model", "published", "binding"),
    [("rendezvous", reference.Rendezvous, RENDEZVOUS, 2), ("market", reference.Market, MARKET, 6)],
    ids=["rendezvous", "market"],
)
def test_published_answer(name, model, published, binding):
    example, published = getattr(sg.games, name)(), np.array(published.split(), float)
    solution = sg.solve(*example)
    assert solution.success and solution.status == sg.Status.SOLVED
    np.testing.assert_allclose(flat(solution.x), published, atol=1e-6, rtol=0)
    assert len(solution.binding_scenarios) == binding
    assert solution.work.full_iterations == 0
    answer = reference.answer(model(example.scenarios))
    np.testing.assert_allclose(answer, published, atol=1e-6, rtol=0)


@pytest.mark.parametrize(("seed", "dt"), [(2, 0.1), (3, 0.05), (4, 0.5), (5, 1.0)])
def test_rendezvous_agrees_with_clarabel(seed, dt):
    example = sg.games.rendezvous(1000, seed, dt)
    expected = cone.plain(reference.Rendezvous(example.scenarios, dt), tol=1e-12)().value
    np.testing.assert_allclose(flat(sg.solve(*example).x), expected, atol=1e-6, rtol=0)


@pytest.mark.parametrize(
    ("name", "model"), [("rendezvous", reference.Rendezvous), ("market", reference.Market)]
)
def test_float32_at_ten_thousand_scenarios(name, model):
    example = getattr(sg.games, name)(10_000)
    answer = reference.answer(model(example.scenarios))
    with jax.enable_x64(False):
        solution = sg.solve(*example)
    assert solution.success and solution.x[0].dtype == np.float32
    assert np.abs(flat(solution.x) - answer).max() <= 1e-3 * np.abs(answer).max()
    assert solution.work.passes <= 20


def test_unicycle_is_a_local_equilibrium_with_binding_constraints():
    game, scenarios, x0 = sg.games.unicycle(1000)
    solution = sg.solve(game, scenarios, x0)
    assert solution.success and solution.binding.any()
    first, second = sg.games.unicycle_model().rollout(solution.x, scenarios)
    gap = np.asarray(first - second)[:, 1:, :2] - scenarios["b"][:, None]
    assert abs(gap.max()) < 1e-9
    assert sg.verify(game, scenarios, solution.x).success
    assert not sg.verify(game, scenarios, x0).success


def test_vehicles_keep_their_distance_and_arrive():
    game, scenarios, x0 = sg.games.vehicles(8)
    solution = sg.solve(game, scenarios, x0)
    assert solution.success and solution.binding.any()
    paths = np.stack(sg.games.vehicles_model().rollout(solution.x, scenarios))[..., :2]
    assert paths.shape == (3, 8, 21, 2)
    distance = np.linalg.norm(paths - np.roll(paths, 1, axis=0), axis=-1)
    assert distance.min() == pytest.approx(0.8, abs=1e-7)
    assert np.linalg.norm(paths[:, :, -1] + paths[:, :, 0], axis=-1).max() < 0.5
