"""The cases that solve many small games: training steps, batches under `vmap`, and closed loops.

The suite `batches` runs them. Tests also use `Layer`, `crossing`, `closed_loop` and `census`.
"""

import functools
import re
import time
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import sgadmm_jax as sg

from . import lanes
from .harness import jitted, medians, timed

# The sizes of each of the layer's games.
_SCENARIOS = 20
_CONSTRAINTS_PER_SCENARIO = 4
_FEATURES = 5

_BINDING_SLACK = 1e-7  # In the exact gradient, a constraint with less slack than this binds.
_GRADIENT_ACCURACY = 1e-3  # A gradient with a larger relative error counts as false.
_QPAX_TOLERANCES = {"float64": (1e-6, 1e-8), "float32": (1e-3, 1e-4, 1e-5)}
_MOST_LISTED_FAILURES = 8


class Layer:
    """A batch of games as a layer of a network, whose linear costs are to be learned.

    Each game has a potential, so that qpax can solve it too. With x for all players' decisions,

        minimise    x' hessian x / 2 + (weights @ context)' x
        subject to  normal @ x <= limit in each scenario, and -1 <= x <= 1.

    Attributes:
        players: The number of players.
        size: The number of each player's variables.
        hessian: The matrix that all games share.
        weights: The parameters to be learned.
        batch: The "context", "normal" and "limit" of all games, with a leading axis of games. The
            methods call one game's part of it `data`.
    """

    def __init__(self, games, players=3, size=4):
        rng = np.random.default_rng(0)
        n = players * size
        root = rng.normal(size=(n, n))
        self.players = players
        self.size = size
        self.hessian = jnp.asarray(root @ root.T / n + np.eye(n))
        self.weights = jnp.asarray(rng.normal(size=(n, _FEATURES)))
        constraints = (games, _SCENARIOS, _CONSTRAINTS_PER_SCENARIO)
        self.batch = {
            "context": jnp.asarray(rng.normal(size=(games, _FEATURES))),
            "normal": jnp.asarray(rng.normal(size=(*constraints, n)) / n**0.5),
            "limit": jnp.asarray(rng.uniform(0.5, 1.5, constraints)),
        }

    def solution(self, weights, data, **options):
        """The `Solution` of one game."""
        linear = weights @ data["context"]

        def cost_of(i):
            mine = slice(i * self.size, (i + 1) * self.size)

            def cost(x, _):
                hessian = self.hessian[mine]
                quadratic = hessian @ jnp.concatenate(x) - hessian[:, mine] @ x[i] / 2
                return x[i] @ (quadratic + linear[mine])

            return cost

        def constraints(x, theta):
            return theta["normal"] @ jnp.concatenate(x) - theta["limit"]

        costs = [cost_of(i) for i in range(self.players)]
        game = sg.Game(costs, constraints, lower=-1.0, upper=1.0)
        scenarios = {"normal": data["normal"], "limit": data["limit"]}
        return sg.solve(game, scenarios, (jnp.zeros(self.size),) * self.players, **options)

    def ours(self, weights, data):
        """The flat answer of one game, by our solver."""
        return jnp.concatenate(self.solution(weights, data).x)

    def qpax(self, weights, data, tol):
        """The flat answer of one game, by qpax."""
        import qpax

        n = len(self.hessian)
        matrix = jnp.vstack([data["normal"].reshape(-1, n), jnp.eye(n), -jnp.eye(n)])
        limits = jnp.concatenate([data["limit"].ravel(), jnp.ones(2 * n)])
        cost = (self.hessian, weights @ data["context"])
        no_equalities = (jnp.zeros((0, n)), jnp.zeros(0))
        return qpax.solve_qp_primal(
            *cost, *no_equalities, matrix, limits, solver_tol=tol, target_kappa=tol
        )

    def step(self, solve):
        """A training step: a function of the weights and a batch, giving a loss and its gradient.

        The loss is the mean square of all answers, each of which is `solve(weights, data)`.
        """

        def loss(weights, batch):
            return (jax.vmap(solve, (None, 0))(weights, batch) ** 2).mean()

        return jax.value_and_grad(loss)

    def exact_gradient(self, x):
        """The gradient of that loss, in NumPy, from the constraints that bind at the answers x."""
        hessian = np.float64(self.hessian)
        batch = {name: np.float64(array) for name, array in self.batch.items()}
        n = x.shape[1]
        gradient = 0
        for k, answer in enumerate(x):
            matrix = np.vstack([batch["normal"][k].reshape(-1, n), np.eye(n), -np.eye(n)])
            limits = np.r_[batch["limit"][k].ravel(), np.ones(2 * n)]
            binding = matrix[matrix @ answer - limits > -_BINDING_SLACK]
            m = len(binding)
            kkt_matrix = np.block([[hessian, binding.T], [binding, np.zeros((m, m))]])
            loss_gradient = np.r_[2 * answer / x.size, np.zeros(m)]
            adjoint = np.linalg.lstsq(kkt_matrix, loss_gradient)[0][:n]
            gradient = gradient - np.outer(adjoint, batch["context"][k])
        return gradient


class _TrainingStep(NamedTuple):
    """A compiled training step, the seconds of its first call, and its gradient's error."""

    run: Callable
    first_seconds: float
    error: float


def layer(precision, games, players=3, size=4):
    """Time a training step of the `Layer` and check its gradient, beside the same by qpax.

    qpax runs at the tolerance that gives its most accurate gradient. Each pair in the record has
    our figure first.
    """
    in_float64 = Layer(games, players, size)
    x = jax.vmap(lambda data: in_float64.ours(in_float64.weights, data))(in_float64.batch)
    exact = in_float64.exact_gradient(np.asarray(x))
    jax.clear_caches()
    jax.config.update("jax_enable_x64", precision == "float64")
    network = Layer(games, players, size)

    def compile_step(solve):
        run, first_seconds = jitted(network.step(solve), network.weights, network.batch)
        _, gradient = run()
        error = np.nan_to_num(np.abs(gradient - exact).max() / np.abs(exact).max(), nan=np.inf)
        return _TrainingStep(run=run, first_seconds=first_seconds, error=error)

    ours = compile_step(network.ours)
    by_qpax = [
        compile_step(functools.partial(network.qpax, tol=tol))
        for tol in _QPAX_TOLERANCES[precision]
    ]
    theirs = min(by_qpax, key=lambda step: step.error)
    return {
        "outcome": "ok",
        "first": [ours.first_seconds, by_qpax[0].first_seconds],
        "warm": medians(ours.run, theirs.run, budget=3),
        "error": [ours.error, theirs.error],
        "false": bool(ours.error > _GRADIENT_ACCURACY),
    }


def _solver_and_batch(name, games):
    """A function that solves one game of this kind from its data, and the data of so many games."""
    if name == "layer":
        network = Layer(games)
        return lambda data: network.solution(network.weights, data), network.batch
    if name == "lanes":
        horizon = 15
        road = lanes.model(horizon)
        x0 = (np.zeros((horizon, 2)),) * 2
        situations = [lanes.situation(seed) for seed in range(games)]
        batch = jax.tree.map(lambda *leaves: np.stack(leaves), *situations)
        return lambda data: sg.solve(road.game, data, x0), batch
    count = 10 if name == "vehicles" else 100
    game, scenarios, x0, *rest = getattr(sg.games, name)(games * count)
    y0 = rest[0] if rest else None
    batch = jax.tree.map(lambda a: a.reshape(games, count, *a.shape[1:]), scenarios)
    return lambda data: sg.solve(game, data, x0, y0=y0), batch


def against_loop(precision, game, games):
    """Time a batch of games under one `vmap`, beside a Python loop of jitted calls."""
    jax.config.update("jax_enable_x64", precision == "float64")
    solve, batch = _solver_and_batch(game, games)
    singles = jax.device_put([jax.tree.map(lambda a, k=k: a[k], batch) for k in range(games)])
    solve_all, first = jitted(jax.vmap(solve), batch)
    solve_one = jax.jit(solve)
    timed(lambda: solve_one(singles[0]))
    batched, loop = medians(solve_all, lambda: [solve_one(data) for data in singles], budget=3)
    solved = int(solve_all().success.sum())
    return {"outcome": "ok", "first": first, "batch": batched, "loop": loop, "solved": solved}


def bad_lane(precision, games):
    """Time the layer's batch as it is, and with its first game spoilt in each of three ways.

    It is a false verdict if a spoilt game is reported as solved.
    """
    jax.config.update("jax_enable_x64", precision == "float64")
    solve, batch = _solver_and_batch("layer", games)
    normal, limit = batch["normal"], batch["limit"]
    # One constraint is the opposite of another, and the two miss each other by 1e-3.
    contradiction = {
        "normal": normal.at[0, 1].set(-normal[0, 0]),
        "limit": limit.at[0, 1, 0].set(-limit[0, 0, 0] - 1e-3),
    }
    variants = {
        "clean": batch,
        "infeasible": batch | {"limit": limit.at[0, 0, 0].set(-10)},
        "barely infeasible": batch | contradiction,
        "NaN": batch | {"limit": limit.at[0, 0, 0].set(np.nan)},
    }
    solve_all = jax.jit(jax.vmap(solve))
    runs = [functools.partial(solve_all, data) for data in variants.values()]
    statuses = [sg.Status(int(run().status[0])).name for run in runs]
    times = medians(*runs, budget=3)
    rows = {
        name: [status, seconds]
        for name, status, seconds in zip(variants, statuses, times, strict=True)
    }
    return {"outcome": "ok", "rows": rows, "false": statuses[1:].count("SOLVED")}


def crossing(horizon=10, dt=0.25):
    """A game in which two unicycles swap places, and stay a unit apart in each of a few gusts.

    A state is (px, py, speed, heading), and the controls are the rates of the last two.
    """

    def unicycle(i):
        def dynamics(state, control, t, theta):
            velocity = state[2] * jnp.stack([jnp.cos(state[3]), jnp.sin(state[3])])
            return state + dt * jnp.concatenate([velocity + theta["gust"][i], control])

        def cost(states, controls, t, theta):
            miss = states[i][:2] - theta["goal"][i]
            return dt * (0.3 * miss @ miss + controls[i] @ controls[i] + 0.3 * states[i][2] ** 2)

        return sg.Player(lambda theta: theta["start"][i], dynamics, cost, lower=-1.0, upper=1.0)

    def apart(states, controls, t, theta):
        gap = states[0][:2] - states[1][:2]
        return jnp.where(t > 1, 1 - gap @ gap, -1)  # No control can move the first positions.

    return sg.TrajectoryGame([unicycle(0), unicycle(1)], horizon, apart)


def closed_loop(model, seed, steps, count=5):
    """The status and the Newton steps of each solve in one run of the `crossing` game.

    At each step the players plan for `count` gusts, with their last plan as a warm start. One of
    those gusts then happens, and they move by their first controls.
    """
    start_key, gust_key, outcome_key = jax.random.split(jax.random.key(seed), 3)
    x0 = (jnp.zeros((model.horizon, 2)),) * 2
    start = jnp.array([[-3.0, 0, 0.5, 0], [3, 0, 0.5, np.pi]])
    start += jax.random.uniform(start_key, (2, 4), minval=-0.4, maxval=0.4)
    gusts = 0.02 * jax.random.uniform(gust_key, (count, 2, 2), minval=-1)

    def scenarios_from(state):
        common = {"start": state, "goal": -start[:, :2]}
        return {"gust": gusts} | jax.tree.map(lambda a: jnp.stack([a] * count), common)

    def replan(carry, actual_scenario):
        state, last_solution = carry
        scenarios = scenarios_from(state)
        solution = sg.solve(model.game, scenarios, x0, warm_start=model.shift(last_solution))
        paths = model.rollout(solution.x, scenarios)
        next_state = jnp.stack([path[actual_scenario, 1] for path in paths])
        return (next_state, solution), (solution.status, solution.work.newton_steps)

    first = (start, sg.Solution.initial(model.game, scenarios_from(start), x0))
    actual_scenarios = jax.random.randint(outcome_key, (steps,), 0, count)
    _, (statuses, newton_steps) = jax.lax.scan(replan, first, actual_scenarios)
    return statuses, newton_steps


def replanning(precision, runs, steps):
    """The mean time of a solve in so many runs of `closed_loop`, and which solves failed."""
    jax.config.update("jax_enable_x64", precision == "float64")
    model = crossing()
    run = jax.jit(lambda seed: closed_loop(model, seed, steps))
    _, first = timed(lambda: run(0))
    start = time.perf_counter()
    statuses, newton_steps = np.array([run(seed) for seed in range(runs)]).swapaxes(0, 1)
    seconds = time.perf_counter() - start
    has_failed = statuses != int(sg.Status.SOLVED)
    return {
        "outcome": "ok",
        "first": first,
        "seconds": seconds / statuses.size,
        "solved": int((~has_failed).sum()),
        "failed": np.argwhere(has_failed).tolist()[:_MOST_LISTED_FAILURES],
        "statuses": statuses[has_failed].tolist()[:_MOST_LISTED_FAILURES],
        "newton_steps": newton_steps.mean(),
    }


class Census(NamedTuple):
    """How many of the operations that are slow on an accelerator a program has.

    Attributes:
        loops: Its `while` loops.
        depth: How deeply those are nested.
        factorisations: Its LU factorisations.
        oblong: Those among them whose matrix is not square.
        spectral: Its eigenvalue and singular value decompositions.
    """

    loops: int
    depth: int
    factorisations: int
    oblong: int
    spectral: int


def census(text):
    """The `Census` of a program, from its HLO text. A computation counts wherever it is called."""
    bodies = dict(re.findall(r"^(?:ENTRY )?%?([\w.\-]+) [^\n]*\{\n(.*?)^\}", text, re.M | re.S))

    @functools.cache
    def census_of_computation(name):
        return _combine([census_of_line(line) for line in bodies[name].splitlines()])

    def census_of_line(line):
        inner = _combine([census_of_computation(name) for name in _called_computations(line)])
        is_loop = " while(" in line
        lu_shape = re.search(r"(\d+),(\d+)\]", line) if "getrf" in line else None
        is_lu = lu_shape is not None
        return Census(
            loops=inner.loops + is_loop,
            depth=inner.depth + is_loop,
            factorisations=inner.factorisations + is_lu,
            oblong=inner.oblong + (is_lu and lu_shape[1] != lu_shape[2]),
            spectral=inner.spectral + bool(re.search("syev|gesv", line)),
        )

    return census_of_computation(re.search(r"^ENTRY %?([\w.\-]+)", text, re.M)[1])


def _called_computations(line):
    """The names of the computations that one line of HLO calls."""
    names = re.findall(r"(?:body|to_apply|calls|_computation)=%?([\w.\-]+)", line)
    for branches in re.findall(r"branch_computations=\{(.*?)\}", line):
        names += re.findall(r"[\w.\-]+", branches)
    return names


def _combine(parts):
    """The `Census` of several parts of a program, none of which is inside another."""
    return Census(
        loops=sum(part.loops for part in parts),
        depth=max((part.depth for part in parts), default=0),
        factorisations=sum(part.factorisations for part in parts),
        oblong=sum(part.oblong for part in parts),
        spectral=sum(part.spectral for part in parts),
    )


def accelerator():
    """The `Census` of three batches' programs for CUDA. They are lowered, and not run."""
    rows = {}
    for game in ("layer", "market", "capacity"):
        solve, batch = _solver_and_batch(game, 4)
        traced = jax.jit(jax.vmap(solve)).trace(batch)
        rows[game] = census(traced.lower(lowering_platforms=("cuda",)).as_text("hlo"))
    return {"outcome": "ok", "rows": rows}
