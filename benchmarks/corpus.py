"""Record what the solver does on a fixed corpus, and compare two such records.

A change that should keep the solver's behaviour records the corpus before and after itself:

    python -m benchmarks.corpus record before.json --package FOLDER_WITH_THE_OLD_PACKAGE
    python -m benchmarks.corpus record after.json
    python -m benchmarks.corpus compare before.json after.json

The file has an *entry* for each problem, under a name that starts with its part of the corpus. An
entry holds the verdict and the Newton steps, and for some parts the answer, a derivative and times.
The fallback is off throughout, since it would hide a fault of Newton's method.
"""

import argparse
import collections
import json
import sys
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import sgadmm_jax as sg
from tests.campaign import trials

from . import maros
from .campaign import cold_and_warm_trials
from .harness import in_process, medians, timed

PARTS = ("campaign", "games", "maros", "cutest")
_FIRST_SEED = 2 * 10**9
_CAMPAIGN_PROBLEMS = 100  # For each family and precision, half of them from a warm start.
_CUTEST_PARTS = 4  # So that no process holds too many programs.
_SECONDS = 1800  # For one process.
_SAME_ANSWER = 1e-5  # Relative to the answer's largest entry, for the games in float64.

_GAMES = {
    "rendezvous": lambda: sg.games.rendezvous(1000),
    "market": lambda: sg.games.market(1000),
    "unicycle": lambda: sg.games.unicycle(200),
    "vehicles": lambda: sg.games.vehicles(20),
    "capacity": lambda: sg.games.capacity(1000),
    "farmer": lambda: sg.games.farmer(30, risk=sg.CVaR(0.2, 0.5)),
    "hydro": lambda: sg.games.hydro(5),
    "charging": lambda: sg.games.charging(400, cars=100),
}


def campaign_family(name):
    """An entry for each problem of one family of the campaign."""
    entries = {}
    for precision in ("float64", "float32"):
        for trial in cold_and_warm_trials(name, precision, _FIRST_SEED, _CAMPAIGN_PROBLEMS):
            entries[f"campaign/{name}/{precision}/{trial.seed}"] = {
                "verdict": trial.outcome,  # It covers the answer and the derivative.
                "steps": trial.newton_steps,
            }
    return {"entries": entries}


def ready_made_game(name):
    """One game's answer from a plain call, its derivative under `jit`, and the time of both.

    The derivative is that of the answer's norm, in a factor that scales all the scenarios' data.
    """
    game, scenarios, x0, *rest = _GAMES[name]()
    options = {"y0": rest[0] if rest else None, "method": sg.ADMM(fallback=False)}

    def plain():
        return sg.solve(game, scenarios, x0, **options)

    def size_of_answer(factor):
        scaled = jax.tree.map(lambda a: factor * a if a.dtype.kind == "f" else a, scenarios)
        return jnp.linalg.norm(_flat(sg.solve(game, scaled, x0, **options).x))

    solution, first = timed(plain)
    entry = {
        "verdict": sg.Status(int(solution.status)).name,
        "steps": solution.work.newton_steps,
        "answer": _flat(solution.x),
        "seconds": {"first plain": first, "warm plain": medians(plain)[0]},
    }
    if isinstance(scenarios, dict):
        derivative = jax.jit(jax.grad(size_of_answer))
        entry["derivative"], entry["seconds"]["first jit(grad)"] = timed(lambda: derivative(1.0))
        entry["seconds"]["warm jit(grad)"] = medians(lambda: derivative(1.0))[0]
    return {"entries": {f"games/{name}": entry}}


def maros_problems(folder):
    """An entry for each of Maros and Meszaros's programmes, in its own units and in others."""
    entries = {}
    for problem in maros.problems(folder)["problems"]:
        verdict = trials.RIGHT if problem["solved"] else problem["status"]
        name = f"maros/{problem['name']}/{problem['spread']:g}"
        entries[name] = {"verdict": verdict, "steps": problem["steps"]}
    return {"entries": entries}


def cutest_problems(part, parts):
    """An entry for every `parts`-th small CUTEst problem."""
    from . import cutest  # It needs the `bench` extra.

    warnings.simplefilter("ignore")
    entries = {}
    for programme in map(cutest.Programme, cutest.candidates()[part::parts]):
        if programme.is_small():
            solution = programme.ours(method=sg.ADMM(fallback=False))
            entries[f"cutest/{programme.name}"] = {
                "verdict": sg.Status(int(solution.status)).name,
                "steps": solution.work.newton_steps,
                "answer": solution.costs,  # Some of these have many minimisers.
            }
    return {"entries": entries}


def _flat(decisions):
    return jnp.concatenate([leaf.ravel() for leaf in jax.tree.leaves(decisions)])


def record(path, parts, package, maros_folder):
    """Run these parts of the corpus, each case in a process of its own, and add them to a file."""
    cases = {
        "campaign": [("campaign_family", {"name": name}) for name in trials.FAMILIES],
        "games": [("ready_made_game", {"name": name}) for name in _GAMES],
        "maros": [("maros_problems", {"folder": maros_folder})] if maros_folder else [],
        "cutest": [
            ("cutest_problems", {"part": part, "parts": _CUTEST_PARTS})
            for part in range(_CUTEST_PARTS)
        ],
    }
    entries = json.loads(path.read_text()) if path.exists() else {}
    for function, arguments in (case for part in parts for case in cases[part]):
        result = in_process(f"corpus.{function}", _SECONDS, package, **arguments)
        if "entries" not in result:
            sys.exit(f"{function}({arguments}): {result['outcome']}")
        entries |= result["entries"]
        path.write_text(json.dumps(entries))
        print(function, arguments, flush=True)


def compare(before, after):
    """Print how the problems in both records differ, and return how many have changed."""
    changes = 0
    # For each part of the corpus: its problems, and their Newton steps before and after.
    totals = collections.defaultdict(lambda: np.zeros(3, int))
    for name in (name for name in before if name in after):
        old, new = before[name], after[name]
        totals[name.split("/")[0]] += [1, old["steps"], new["steps"]]
        for difference in _differences(old, new):
            changes += 1
            print(f"{name}: {difference}")
        for call, seconds in old.get("seconds", {}).items():
            print(f"{name}: {call} {seconds:.4f} s -> {new['seconds'][call]:.4f} s")
    for part, (problems, old_steps, new_steps) in totals.items():
        print(f"{part}: {problems} problems, {old_steps} -> {new_steps} Newton steps")
    return changes


def _differences(old, new):
    """A message for each way in which one problem's two entries differ, steps and times aside."""
    if old["verdict"] != new["verdict"]:
        yield f"{old['verdict']} -> {new['verdict']}"
    elif old["verdict"] == "SOLVED":
        for key in {"answer", "derivative"} & old.keys():
            gap = np.abs(np.subtract(old[key], new[key])).max() / max(np.abs(old[key]).max(), 1)
            if not gap <= _SAME_ANSWER:
                yield f"the {key} differs by {gap:.1e}"


def _main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.corpus")
    commands = parser.add_subparsers(dest="command", required=True)
    recording = commands.add_parser("record", help="run the corpus, and add it to a file")
    recording.add_argument("file", type=Path)
    recording.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    recording.add_argument("--package", help="a folder with another commit's sgadmm_jax")
    recording.add_argument("--maros", metavar="FOLDER", help="the problems of the part `maros`")
    comparing = commands.add_parser("compare", help="list what differs between two files")
    comparing.add_argument("files", type=Path, nargs=2)
    options = parser.parse_args()
    if options.command == "record":
        record(options.file, options.parts, options.package, options.maros)
    else:
        before, after = (json.loads(file.read_text()) for file in options.files)
        sys.exit(1 if compare(before, after) else 0)


if __name__ == "__main__":
    _main()
