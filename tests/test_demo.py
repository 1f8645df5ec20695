"""The command line and the plots."""

import numpy as np
import pytest
from matplotlib.figure import Figure

import sgadmm_jax as sg
from sgadmm_jax.__main__ import _main, _parse

from .quadratic import binding, quietly

pytestmark = pytest.mark.slow


def test_demo_prints_a_summary_and_saves_a_picture(capsys, tmp_path):
    assert _main(["--scenarios", "200", "--seed", "3", "--plot", str(tmp_path / "out.png")]) == 0
    printed = capsys.readouterr().out
    for word in ("200 scenarios", "SOLVED", "residual", "costs", "binding", "compile", "solve "):
        assert word in printed
    assert (tmp_path / "out.png").read_bytes().startswith(b"\x89PNG")


def test_demo_shows_admm_beside_the_default(capsys):
    assert _parse([]).method == "both" and _parse(["--seed", "2"]).method == "default"
    assert _main(["--game", "market", "--scenarios", "150", "--method", "both"]) == 0
    printed = capsys.readouterr().out
    assert printed.count("SOLVED") == 2 and "(rounds 0," in printed
    assert float(printed.split()[-1].rstrip(".")) < 1e-5


def test_demo_solves_a_game_of_two_stages(capsys):
    assert _main(["--game", "farmer", "--scenarios", "3"]) == 0
    assert "-108390" in capsys.readouterr().out


@pytest.mark.parametrize(
    "arguments",
    [["--game", "chess"], ["--scenarios", "0"], ["--seed", "-1"], ["--plot", "nowhere/a.png"]],
)
def test_demo_refuses_bad_options(arguments, capsys):
    with pytest.raises(SystemExit, match="2"):
        _main(arguments)
    assert arguments[0] in capsys.readouterr().err.splitlines()[-1]


def test_curves_show_the_history():
    reference = sg.solve(*binding())
    method = sg.ScenarioADMM.paper(0.3, stop_below=1e-300)
    solution = quietly(sg.solve, *binding(), method=method, reference=reference, max_iterations=60)
    first, second = Figure().subplots(2)
    assert sg.plot.convergence(solution, ax=first) is first and len(first.lines) == 4
    np.testing.assert_array_equal(first.lines[0].get_ydata(), solution.history.residual)
    value = sg.plot.lyapunov(solution, ax=second).lines[0].get_ydata()
    np.testing.assert_array_equal(value, solution.history.lyapunov)
    with pytest.raises(ValueError, match="history=True"):
        sg.plot.convergence(reference)


def test_binding_trajectories_are_always_drawn():
    paths, marked = np.random.default_rng(0).normal(size=(50, 6, 4)), np.arange(50) == 49
    ax = sg.plot.trajectories([paths], marked, coordinates=(0, 2), most=5)
    (black,) = [line for line in ax.lines if line.get_color() == "black" and len(line.get_xdata())]
    np.testing.assert_array_equal(black.get_xydata(), paths[49][:, [0, 2]])
    assert sum(len(line.get_xdata()) > 0 for line in ax.lines) == 6


def test_cost_against_risk_is_ordered_by_risk():
    game, data, _ = binding()
    results = [sg.validate(game, data, (np.full(2, v), np.full(2, v))) for v in (0.5, 0.0, 0.4)]
    rates, costs = sg.plot.cost_against_risk(results).lines[0].get_data()
    assert list(rates) == sorted(float(r.violation_rate) for r in results)
    assert costs[0] == 0


def test_demo_compares_scenario_counts(capsys, tmp_path):
    assert _main(["--game", "market", "--study", "5", "20", "--plot", str(tmp_path / "a.png")]) == 0
    assert capsys.readouterr().out.count("20 of 20") == 2 and (tmp_path / "a.png").exists()
