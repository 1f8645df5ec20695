"""Cases that time training steps, batches with a bad game in them, and closed loops."""

import functools
import re
import time

import jax
import jax.numpy as jnp
import numpy as np

import sgadmm_jax as sg

from . import lanes
from .harness import jitted, medians, timed

_SCENARIOS, _ROWS = 20, 4


class Layer:
    """A game with a potential, so that qpax can solve it too. Its prices are to be learned."""

    def __init__(self, games, players=3, size=4):
        rng, n = np.random.default_rng(0), players * size
        root, self.players, self.size = rng.normal(size=(n, n)), players, size
        self.square = jnp.asarray(root @ root.T / n + np.eye(n))
        self.weights = jnp.asarray(rng.normal(size=(n, 5)))
        self.batch = {
            "context": jnp.asarray(rng.normal(size=(games, 5))),
            "normal": jnp.asarray(rng.normal(size=(games, _SCENARIOS, _ROWS, n)) / n**0.5),
            "limit": jnp.asarray(rng.uniform(0.5, 1.5, (games, _SCENARIOS, _ROWS))),
        }

    def solution(self, weights, own, **options):
        price = weights @ own["context"]

        def cost(i):
            mine = slice(i * self.size, (i + 1) * self.size)

            def of(x, _):
                square = self.square[mine]
                return x[i] @ (
                    square @ jnp.concatenate(x) - square[:, mine] @ x[i] / 2 + price[mine]
                )

            return of

        def rows(x, theta):
            return theta["normal"] @ jnp.concatenate(x) - theta["limit"]

        game = sg.Game([cost(i) for i in range(self.players)], rows, lower=-1.0, upper=1.0)
        scenarios = {name: own[name] for name in ("normal", "limit")}
        return sg.solve(game, scenarios, (jnp.zeros(self.size),) * self.players, **options)

    def ours(self, weights, own):
        return jnp.concatenate(self.solution(weights, own).x)

    def qpax(self, weights, own, tol):
        import qpax

        n = len(self.square)
        rows = jnp.vstack([own["normal"].reshape(-1, n), jnp.eye(n), -jnp.eye(n)])
        limits = jnp.concatenate([own["limit"].ravel(), jnp.ones(2 * n)])
        given = (self.square, weights @ own["context"], jnp.zeros((0, n)), jnp.zeros(0))
        return qpax.solve_qp_primal(*given, rows, limits, solver_tol=tol, target_kappa=tol)

    def step(self, solve):
        def loss(weights, batch):
            return (jax.vmap(solve, (None, 0))(weights, batch) ** 2).mean()

        return jax.value_and_grad(loss)

    def exact_gradient(self, x):
        """In NumPy, from the constraints that bind at these answers."""
        square, n, total = np.float64(self.square), x.shape[1], 0
        for z, *own in zip(
            x, *(np.float64(self.batch[k]) for k in sorted(self.batch)), strict=True
        ):
            context, limit, normal = own
            rows = np.vstack([normal.reshape(-1, n), np.eye(n), -np.eye(n)])
            rows = rows[rows @ z - np.r_[limit.ravel(), np.ones(2 * n)] > -1e-7]
            matrix = np.block([[square, rows.T], [rows, np.zeros((len(rows),) * 2)]])
            pull = np.linalg.lstsq(matrix, np.r_[2 * z / x.size, np.zeros(len(rows))])[0][:n]
            total = total - np.outer(pull, context)
        return total


def layer(precision, games, players=3, size=4):
    """`jit(value_and_grad)` of a batch, beside qpax at its most accurate tolerance."""
    exact = Layer(games, players, size)
    x = jax.vmap(lambda own: exact.ours(exact.weights, own))(exact.batch)
    wanted = exact.exact_gradient(np.asarray(x))
    jax.clear_caches()
    jax.config.update("jax_enable_x64", precision == "float64")
    own = Layer(games, players, size)

    def measured(solve):
        run, first = jitted(own.step(solve), own.weights, own.batch)
        error = np.abs(run()[1] - wanted).max() / np.abs(wanted).max()
        return run, first, np.nan_to_num(error, nan=np.inf)

    ours = measured(own.ours)
    tolerances = (1e-6, 1e-8) if precision == "float64" else (1e-3, 1e-4, 1e-5)
    tried = [measured(lambda *given, tol=tol: own.qpax(*given, tol)) for tol in tolerances]
    theirs = min(tried, key=lambda found: found[2])
    times = medians(ours[0], theirs[0], budget=3)
    return {
        "outcome": "ok",
        "first": [ours[1], tried[0][1]],
        "warm": times,
        "error": [ours[2], theirs[2]],
        "false": bool(ours[2] > 1e-3),
    }


def _family(game, games):
    """A function that solves one game, and the data of many."""
    if game == "layer":
        own = Layer(games)
        return lambda data: own.solution(own.weights, data), own.batch
    if game == "lanes":
        road, x0 = lanes.model(15), (np.zeros((15, 2)),) * 2
        each = [lanes.situation(seed) for seed in range(games)]
        batch = jax.tree.map(lambda *leaves: np.stack(leaves), *each)
        return lambda data: sg.solve(road.game, data, x0), batch
    count = 10 if game == "vehicles" else 100
    model, scenarios, x0, *y0 = getattr(sg.games, game)(games * count)
    batch = jax.tree.map(lambda a: a.reshape(games, count, *a.shape[1:]), scenarios)
    return lambda data: sg.solve(model, data, x0, y0=y0[0] if y0 else None), batch


def against_loop(precision, game, games):
    """One `vmap`, beside a Python loop of jitted calls."""
    jax.config.update("jax_enable_x64", precision == "float64")
    solve, batch = _family(game, games)
    singles = jax.device_put([jax.tree.map(lambda a, k=k: a[k], batch) for k in range(games)])
    (together, first), one = jitted(jax.vmap(solve), batch), jax.jit(solve)
    timed(lambda: one(singles[0]))
    batched, loop = medians(together, lambda: [one(data) for data in singles], budget=3)
    solved = int(together().success.sum())
    return {"outcome": "ok", "first": first, "batch": batched, "loop": loop, "solved": solved}


def bad_lane(precision, games):
    """The layer's batch, and the same with its first game spoilt."""
    jax.config.update("jax_enable_x64", precision == "float64")
    solve, batch = _family("layer", games)
    normal, limit = batch["normal"], batch["limit"]
    spoilt = {
        "clean": batch,
        "infeasible": batch | {"limit": limit.at[0, 0, 0].set(-10)},
        "barely infeasible": batch
        | {
            "normal": normal.at[0, 1].set(-normal[0, 0]),
            "limit": limit.at[0, 1, 0].set(-limit[0, 0, 0] - 1e-3),
        },
        "NaN": batch | {"limit": limit.at[0, 0, 0].set(np.nan)},
    }
    together = jax.jit(jax.vmap(solve))
    statuses = [sg.Status(int(together(data).status[0])).name for data in spoilt.values()]
    times = medians(*(lambda data=data: together(data) for data in spoilt.values()), budget=3)
    rows = {name: own for name, *own in zip(spoilt, statuses, times, strict=True)}
    return {"outcome": "ok", "rows": rows, "false": statuses[1:].count("SOLVED")}


def crossing(horizon=10, dt=0.25):
    """Two unicycles swap places, and stay a unit apart in each of a few gusts."""

    def unicycle(i):
        def dynamics(state, control, t, theta):
            velocity = state[2] * jnp.stack([jnp.cos(state[3]), jnp.sin(state[3])])
            return state + dt * jnp.concatenate([velocity + theta["gust"][i], control])

        def cost(states, controls, t, theta):
            miss = states[i][:2] - theta["goal"][i]
            return dt * (0.3 * miss @ miss + controls[i] @ controls[i] + 0.3 * states[i][2] ** 2)

        return sg.Player(lambda theta: theta["start"][i], dynamics, cost, None, -1.0, 1.0)

    def apart(states, controls, t, theta):
        gap = states[0][:2] - states[1][:2]
        return jnp.where(t > 1, 1 - gap @ gap, -1)  # No control can move the first positions.

    return sg.TrajectoryGame([unicycle(0), unicycle(1)], horizon, apart)


def closed_loop(model, seed, steps, count=5):
    """The statuses of one run, each of whose solves starts from the last."""
    keys, x0 = jax.random.split(jax.random.key(seed), 3), (jnp.zeros((model.horizon, 2)),) * 2
    start = jnp.array([[-3.0, 0, 0.5, 0], [3, 0, 0.5, np.pi]])
    start += jax.random.uniform(keys[0], (2, 4), minval=-0.4, maxval=0.4)
    gusts = 0.02 * jax.random.uniform(keys[1], (count, 2, 2), minval=-1)

    def scenarios(state):
        given = {"start": state, "goal": -start[:, :2]}
        return {"gust": gusts} | jax.tree.map(lambda a: jnp.stack([a] * count), given)

    def replan(carry, happens):
        now = scenarios(carry[0])
        solution = sg.solve(model.game, now, x0, warm_start=model.shift(carry[1]))
        state = jnp.stack([path[happens, 1] for path in model.rollout(solution.x, now)])
        return (state, solution), (solution.status, solution.work.newton_steps)

    first = (start, sg.Solution.initial(model.game, scenarios(start), x0))
    return jax.lax.scan(replan, first, jax.random.randint(keys[2], (steps,), 0, count))[1]


def replanning(precision, runs, steps):
    jax.config.update("jax_enable_x64", precision == "float64")
    model = crossing()
    run = jax.jit(lambda seed: closed_loop(model, seed, steps))
    first, start = timed(lambda: run(0))[1], time.perf_counter()
    status, newton_steps = np.array([run(seed) for seed in range(runs)]).swapaxes(0, 1)
    return {
        "outcome": "ok",
        "first": first,
        "seconds": (time.perf_counter() - start) / status.size,
        "solved": int((status == 0).sum()),
        "failed": np.argwhere(status).tolist()[:8],
        "statuses": status[status > 0].tolist()[:8],
        "newton_steps": newton_steps.mean(),
    }


def census(text):
    """Of HLO text: its loops, their depth, and its LUs, oblong LUs and spectral calls."""
    bodies = dict(re.findall(r"^(?:ENTRY )?%?([\w.\-]+) [^\n]*\{\n(.*?)^\}", text, re.M | re.S))

    @functools.cache
    def counts(name):
        found = np.zeros(5, int)
        for line in bodies[name].splitlines():
            called = re.findall(r"(?:body|to_apply|calls|_computation)=%?([\w.\-]+)", line)
            for branches in re.findall(r"branch_computations=\{(.*?)\}", line):
                called += re.findall(r"[\w.\-]+", branches)
            inner, loop = np.array([0 * found, *map(counts, called)]), " while(" in line
            lu = "getrf" in line and re.search(r"(\d+),(\d+)\]", line)
            own = [
                loop,
                0,
                bool(lu),
                bool(lu) and lu[1] != lu[2],
                bool(re.search("syev|gesv", line)),
            ]
            deepest = max(found[1], inner[:, 1].max() + loop)
            found += inner.sum(0) + own
            found[1] = deepest
        return found

    return counts(re.search(r"^ENTRY %?([\w.\-]+)", text, re.M)[1]).tolist()


def accelerator():
    """What a batch's program for CUDA holds. It is lowered, and not run."""
    rows = {}
    for game in ("layer", "market", "capacity"):
        solve, batch = _family(game, 4)
        traced = jax.jit(jax.vmap(solve)).trace(batch)
        rows[game] = census(traced.lower(lowering_platforms=("cuda",)).as_text("hlo"))
    return {"outcome": "ok", "rows": rows}
