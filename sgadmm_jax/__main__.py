"""The demo: `python -m sgadmm_jax`."""

import argparse
import importlib.util
import sys
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

from . import Newton, ScenarioADMM, Solution, games, plot, solve, study

# Each game, and for those with trajectories its model and the entries of a state's position.
_GAMES: dict[str, tuple[Callable[..., Any], Callable[[], Any] | None, tuple[int, int]]] = {
    "rendezvous": (games.rendezvous, games.rendezvous_model, (0, 2)),
    "market": (games.market, None, (0, 0)),
    "unicycle": (games.unicycle, games.unicycle_model, (0, 1)),
    "vehicles": (games.vehicles, games.vehicles_model, (0, 1)),
    "capacity": (games.capacity, None, (0, 0)),
    "farmer": (games.farmer, None, (0, 0)),
}

# Each method's title, and the method for so many scenarios.
_METHODS: dict[str, tuple[str, Callable[[int], Newton | ScenarioADMM]]] = {
    "default": ("The default: Newton's method", lambda _: Newton()),
    "admm": ("Scenario-Game ADMM", lambda _: ScenarioADMM()),
    "paper": (
        "Algorithm 1 as printed, with rho = 5/S",
        lambda count: ScenarioADMM.paper(5 / count),
    ),
}


def _parse(arguments: Sequence[str]) -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        prog="python -m sgadmm_jax",
        description="Solve a ready-made scenario game. Exits with 1 if the solve fails.",
        formatter_class=argparse.ArgumentDefaultsHelpFormatter,
    )
    parser.add_argument("--game", choices=_GAMES, default="rendezvous", help="the game to solve")
    parser.add_argument("--scenarios", type=int, default=1000, help="how many to sample")
    parser.add_argument("--seed", type=int, default=1, help="for the sample")
    parser.add_argument("--float32", action="store_true", help="solve in single precision")
    parser.add_argument("--plot", type=Path, metavar="FILE", help="save a picture, such as a PNG")
    parser.add_argument(
        "--method",
        choices=[*_METHODS, "both"],
        default="default" if arguments else "both",
        help="`both` compares the default with ADMM, and is what runs with no arguments",
    )
    parser.add_argument(
        "--study",
        type=int,
        nargs="+",
        metavar="COUNT",
        help="compare these numbers of scenarios instead, on 20 samples of each",
    )
    options = parser.parse_args(arguments)
    for name, least in (("scenarios", 1), ("seed", 0)):
        if getattr(options, name) < least:
            parser.error(f"--{name}: expected at least {least}, got {getattr(options, name)}")
    if options.study and (min(options.study) < 1 or options.game == "farmer"):
        parser.error("--study: expected counts of at least 1, and a game with random scenarios")
    if options.plot is not None:
        if importlib.util.find_spec("matplotlib") is None:
            parser.error("--plot: needs matplotlib; pip install 'sgadmm-jax[plot]'")
        if not options.plot.parent.is_dir():
            parser.error(f"--plot: expected a file in an existing folder, got {options.plot}")
        if options.plot.suffix not in (".png", ".pdf", ".svg"):
            parser.error(f"--plot: expected a .png, .pdf or .svg file, got {options.plot}")
    return options


def _save_picture(path: Path, name: str, scenarios: Any, solution: Solution) -> None:
    from matplotlib.figure import Figure

    _, model, coordinates = _GAMES[name]
    panels = 1 if model is None else 2
    figure = Figure(figsize=(5 * panels, 4.2), layout="constrained")
    axes = figure.subplots(1, panels, squeeze=False)[0]
    plot.convergence(solution, ax=axes[-1])
    if model is not None:
        states = model().rollout(solution.x, scenarios)
        plot.trajectories(states, solution.binding, coordinates=coordinates, ax=axes[0])
        axes[0].set(xlabel="x", ylabel="y")
    figure.suptitle(f"{name}, {len(solution.binding):,} scenarios")
    figure.savefig(path, dpi=110)


def _solved(example: Any, method: str, history: bool) -> Solution:
    """It is solved twice, to tell the time of compiling from that of a solve."""
    given: Any = (*example, None)[:4]
    (game, scenarios, x0, y0), (title, make) = given, _METHODS[method]
    scenarios, seconds = jax.device_put(scenarios), []
    options: dict[str, Any] = {
        "y0": y0,
        "method": make(len(jax.tree.leaves(scenarios)[0])),
        "history": history,
    }
    print(f"\n{title}", flush=True)
    for _ in range(2):
        start = time.perf_counter()
        solution = jax.block_until_ready(solve(game, scenarios, x0, **options))
        seconds.append(time.perf_counter() - start)
    print(solution)
    print(f"  compile     {max(seconds[0] - seconds[1], 0):.1f} s")
    print(f"  solve       {1000 * seconds[1]:.1f} ms")
    return solution


def _study(options: argparse.Namespace) -> bool:
    make = _GAMES[options.game][0]
    game, _, x0, *y0 = make(1)

    def sampler(key: Any, count: int) -> Any:
        return make(count, int(jax.random.bits(key, dtype=np.uint32))).scenarios

    method = _METHODS.get(options.method, _METHODS["default"])[1](max(options.study))
    given: Any = {"key": jax.random.key(options.seed), "method": method, "y0": next(iter(y0), None)}
    print(result := study(game, sampler, x0, options.study, **given))
    if options.plot is not None:
        from matplotlib.figure import Figure

        figure = Figure(layout="constrained")
        plot.study(result, ax=figure.subplots())
        figure.savefig(options.plot, dpi=110)
        print(f"Saved {options.plot}")
    return bool(result.success.all())


def _main(arguments: Sequence[str]) -> int:
    options = _parse(arguments)
    precision = "float32" if options.float32 else "float64"
    device = jax.default_backend()
    sample = "a study" if options.study else f"{options.scenarios:,} scenarios"
    print(f"{options.game}: {sample}, seed {options.seed}, {precision}, {device}", flush=True)
    methods = ["default", "admm"] if options.method == "both" else [options.method]
    with jax.enable_x64(not options.float32):
        if options.study:
            return 0 if _study(options) else 1
        example = _GAMES[options.game][0](options.scenarios, options.seed)
        solutions = [_solved(example, method, options.plot is not None) for method in methods]
        if len(solutions) > 1:
            first, second = (np.concatenate(jax.tree.leaves(s.x), axis=None) for s in solutions)
            print(f"\nThe two answers differ by at most {np.abs(first - second).max():.1e}.")
        if options.plot is not None:
            _save_picture(options.plot, options.game, example[1], solutions[-1])
            print(f"Saved {options.plot}")
        return 0 if all(solution.success for solution in solutions) else 1


if __name__ == "__main__":
    sys.exit(_main(sys.argv[1:]))
