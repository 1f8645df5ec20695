"""The demo, `python -m sgadmm_jax`, which solves a ready-made game and prints the solution.

With no arguments it solves the rendezvous game by the default method and by ADMM, and compares the
answers. With `--study` it compares several numbers of scenarios instead. `--help` lists the
options. The exit status is 0 if every solve succeeded, and 1 if one failed.
"""

import argparse
import importlib.util
import sys
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import PRNGKeyArray, PyTree

from . import Newton, ScenarioADMM, Solution, TrajectoryGame, games, plot, solve, study
from .games._example import Example, TwoStageExample

_PICTURE_SUFFIXES = (".png", ".pdf", ".svg")
_PICTURE_DPI = 110


class _DemoGame(NamedTuple):
    """A choice of `--game`.

    Attributes:
        make_example: Returns the arguments of `solve`, given a number of scenarios and a seed.
        make_model: Returns the `TrajectoryGame` whose paths are drawn, if the game has one.
        position_entries: Which two entries of that model's state are a position.
    """

    make_example: Callable[..., Example | TwoStageExample]
    make_model: Callable[[], TrajectoryGame] | None = None
    position_entries: tuple[int, int] = (0, 1)


class _DemoMethod(NamedTuple):
    """A choice of `--method`.

    Attributes:
        title: What is printed above its solution.
        make: Returns the `method` of `solve`, given the number of scenarios.
    """

    title: str
    make: Callable[[int], Newton | ScenarioADMM]


_GAMES = {
    "rendezvous": _DemoGame(
        make_example=games.rendezvous, make_model=games.rendezvous_model, position_entries=(0, 2)
    ),
    "market": _DemoGame(make_example=games.market),
    "unicycle": _DemoGame(make_example=games.unicycle, make_model=games.unicycle_model),
    "vehicles": _DemoGame(make_example=games.vehicles, make_model=games.vehicles_model),
    "capacity": _DemoGame(make_example=games.capacity),
    "farmer": _DemoGame(make_example=games.farmer),
}

_METHODS = {
    "default": _DemoMethod(title="The default: Newton's method", make=lambda _: Newton()),
    "admm": _DemoMethod(title="Scenario-Game ADMM", make=lambda _: ScenarioADMM()),
    "paper": _DemoMethod(
        title="Algorithm 1 as printed, with rho = 5/S",
        make=lambda num_scenarios: ScenarioADMM.paper(rho=5 / num_scenarios),
    ),
}


def _main(arguments: Sequence[str]) -> int:
    """Run the demo with these command-line arguments, and return its exit status."""
    options = _parse(arguments)
    sample = "a study" if options.study else f"{options.scenarios:,} scenarios"
    precision = "float32" if options.float32 else "float64"
    device = jax.default_backend()
    print(f"{options.game}: {sample}, seed {options.seed}, {precision}, {device}", flush=True)
    with jax.enable_x64(not options.float32):
        is_success = _run_study(options) if options.study else _run_solves(options)
    return 0 if is_success else 1


def _parse(arguments: Sequence[str]) -> argparse.Namespace:
    """The options on the command line. Bad ones print a message and exit with the status 2."""
    parser = argparse.ArgumentParser(
        prog="python -m sgadmm_jax",
        description="Solve a ready-made scenario game. Exits with 1 if the solve fails.",
        formatter_class=argparse.ArgumentDefaultsHelpFormatter,
    )
    parser.add_argument("--game", choices=_GAMES, default="rendezvous", help="the game to solve")
    parser.add_argument("--scenarios", type=int, default=1000, help="how many scenarios to sample")
    parser.add_argument("--seed", type=int, default=1, help="the random seed of the sample")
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
    _check_options(options, parser)
    return options


def _check_options(options: argparse.Namespace, parser: argparse.ArgumentParser) -> None:
    """Refuse bad options now, so that none is found only after a long solve."""
    if options.scenarios < 1:
        parser.error(f"--scenarios: expected at least 1, got {options.scenarios}")
    if options.seed < 0:
        parser.error(f"--seed: expected at least 0, got {options.seed}")
    if options.study:
        is_always_random = options.game != "farmer"  # Three scenarios of the farmer are fixed.
        if min(options.study) < 1 or not is_always_random:
            parser.error("--study: expected counts of at least 1, and a game with random scenarios")
    if options.plot is not None:
        if importlib.util.find_spec("matplotlib") is None:
            parser.error("--plot: needs matplotlib; pip install 'sgadmm-jax[plot]'")
        if not options.plot.parent.is_dir():
            parser.error(f"--plot: expected a file in an existing folder, got {options.plot}")
        if options.plot.suffix not in _PICTURE_SUFFIXES:
            parser.error(f"--plot: expected a .png, .pdf or .svg file, got {options.plot}")


def _run_solves(options: argparse.Namespace) -> bool:
    """Solve one sample by each chosen method. Returns whether all of them succeeded."""
    example = _GAMES[options.game].make_example(options.scenarios, options.seed)
    names = ["default", "admm"] if options.method == "both" else [options.method]
    has_picture = options.plot is not None
    solutions = [_solve_and_print(example, _METHODS[name], history=has_picture) for name in names]
    if len(solutions) > 1:
        first, second = (np.concatenate(jax.tree.leaves(s.x), axis=None) for s in solutions)
        print(f"\nThe two answers differ by at most {np.abs(first - second).max():.1e}.")
    if has_picture:
        _save_picture(options.plot, options.game, example.scenarios, solutions[-1])
        print(f"Saved {options.plot}")
    return all(solution.success for solution in solutions)


def _solve_and_print(
    example: Example | TwoStageExample, choice: _DemoMethod, *, history: bool
) -> Solution:
    """Solve an example, and print the solution and the time that it took.

    It is solved twice. Only the first call compiles, so their difference is the time of compiling.
    """
    scenarios = jax.device_put(example.scenarios)
    method = choice.make(len(jax.tree.leaves(scenarios)[0]))
    y0 = _second_stage_start(example)

    def timed_solve() -> tuple[Solution, float]:
        start = time.perf_counter()
        solution = solve(example.game, scenarios, example.x0, y0=y0, method=method, history=history)
        return jax.block_until_ready(solution), time.perf_counter() - start

    print(f"\n{choice.title}", flush=True)
    _, first_seconds = timed_solve()
    solution, solve_seconds = timed_solve()
    print(solution)
    print(f"  compile     {max(first_seconds - solve_seconds, 0):.1f} s")
    print(f"  solve       {1000 * solve_seconds:.1f} ms")
    return solution


def _save_picture(path: Path, game_name: str, scenarios: PyTree, solution: Solution) -> None:
    """Save a figure of the solve's convergence, beside the players' paths if the game has any."""
    from matplotlib.figure import Figure

    choice = _GAMES[game_name]
    num_panels = 1 if choice.make_model is None else 2
    figure = Figure(figsize=(5 * num_panels, 4.2), layout="constrained")
    axes = figure.subplots(1, num_panels, squeeze=False)[0]
    plot.convergence(solution, ax=axes[-1])
    if choice.make_model is not None:
        states = choice.make_model().rollout(solution.x, scenarios)
        plot.trajectories(states, solution.binding, coordinates=choice.position_entries, ax=axes[0])
        axes[0].set(xlabel="x", ylabel="y")
    figure.suptitle(f"{game_name}, {len(solution.binding):,} scenarios")
    figure.savefig(path, dpi=_PICTURE_DPI)


def _run_study(options: argparse.Namespace) -> bool:
    """Print a `study` of the chosen numbers of scenarios. Returns whether all solves succeeded."""
    make_example = _GAMES[options.game].make_example
    example = make_example(1)  # Only its game and its starts are used.

    def sampler(key: PRNGKeyArray, count: int) -> PyTree:
        seed = int(jax.random.bits(key, dtype=np.uint32))
        return make_example(count, seed).scenarios

    method_name = "default" if options.method == "both" else options.method
    result = study(
        example.game,
        sampler,
        example.x0,
        counts=options.study,
        key=jax.random.key(options.seed),
        method=_METHODS[method_name].make(max(options.study)),
        y0=_second_stage_start(example),
    )
    print(result)
    if options.plot is not None:
        from matplotlib.figure import Figure

        figure = Figure(layout="constrained")
        plot.study(result, ax=figure.subplots())
        figure.savefig(options.plot, dpi=_PICTURE_DPI)
        print(f"Saved {options.plot}")
    return bool(result.success.all())


def _second_stage_start(example: Example | TwoStageExample) -> tuple[PyTree, ...] | None:
    """The example's `y0`, or `None` if its game has one stage."""
    return example.y0 if isinstance(example, TwoStageExample) else None


if __name__ == "__main__":
    sys.exit(_main(sys.argv[1:]))
