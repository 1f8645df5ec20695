"""The small constrained CUTEst problems in sif2jax, as one-player games beside SciPy's SLSQP.

Some of the package's stated optima are wrong, so both solvers are judged by a KKT check alone.
"""

import ast
import functools
import importlib
import importlib.util
import sys
import types
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from scipy import optimize

import sgadmm_jax as sg

MOST_VARIABLES, MOST_ROWS = 20, 60
MOST_OPERATIONS = 5000  # HS105 has more, in an unrolled loop that takes minutes to compile.
_FOLDERS = ("_constrained_minimisation", "_quadratic_problems")
_ACTIVE = _ACCURACY = 1e-6


def _root():
    """Register the package's folders without running their `__init__`, which takes minutes."""
    if "sif2jax" not in sys.modules:
        root = Path(importlib.util.find_spec("sif2jax").origin).parent
        for parts in [(), ("cutest",), *(("cutest", folder) for folder in _FOLDERS)]:
            package = types.ModuleType(".".join(("sif2jax", *parts)))
            package.__path__ = [str(root.joinpath(*parts))]
            sys.modules[package.__name__] = package
    return Path(sys.modules["sif2jax"].__path__[0])


def candidates():
    """Each exported problem that reads no data file, as `folder.module.NAME`."""
    found = {}
    for folder in _FOLDERS:
        path = _root() / "cutest" / folder
        for node in ast.parse((path / "__init__.py").read_text()).body:
            if isinstance(node, ast.ImportFrom) and node.level == 1:
                text = (path / f"{node.module}.py").read_text()
                if not any(word in text for word in ("load(", "open(", "_base import")):
                    found |= {a.name: f"{folder}.{node.module}.{a.name}" for a in node.names}
    return sorted(found.values())


class Programme:
    """Minimise `cost` with `equalities` zero and `inequalities` at most zero, within bounds."""

    def __init__(self, path):
        _root()
        module, self.name = path.rsplit(".", 1)
        self.source = getattr(importlib.import_module(f"sif2jax.cutest.{module}"), self.name)()

    def is_small(self):
        source = self.source
        if not hasattr(source, "constraint") or getattr(source, "n", 0) > MOST_VARIABLES:
            return False
        start = jax.eval_shape(lambda: source.y0)
        if start.ndim != 1 or start.size > MOST_VARIABLES:
            return False
        rows = jax.tree.leaves(jax.eval_shape(source.constraint, start))
        if not 0 < sum(row.size for row in rows) <= MOST_ROWS:
            return False
        return len(jax.make_jaxpr(self.cost)(start).eqns) <= MOST_OPERATIONS

    def cost(self, y):
        return self.source.objective(y, self.source.args)

    def equalities(self, y):
        return ravel_pytree(self.source.constraint(y)[0])[0].astype(y.dtype)

    def inequalities(self, y):
        return -ravel_pytree(self.source.constraint(y)[1])[0].astype(y.dtype)

    @property
    def start(self):
        return np.asarray(self.source.y0, float)

    @property
    def bounds(self):
        given = self.source.bounds or (-np.inf, np.inf)
        return [np.broadcast_to(np.asarray(b, float), self.start.shape) for b in given]

    def ours(self, **options):
        lower, upper = self.bounds
        game = sg.Game(
            [lambda x, _: self.cost(x[0])],
            lambda x, _: self.inequalities(x[0]),
            lambda x, _: self.equalities(x[0]),
            lower=(lower,),
            upper=(upper,),
        )
        return sg.solve(game, None, (self.start,), **options)

    def evaluator(self):
        """The cost, the equalities and the inequalities as one vector, with its Jacobian."""

        def values(y):
            return jnp.concatenate([self.cost(y)[None], self.equalities(y), self.inequalities(y)])

        both = jax.jit(lambda y: (values(y), jax.jacfwd(values)(y)))
        cached = functools.lru_cache(1)(lambda y: jax.device_get(both(np.frombuffer(y))))
        return lambda y: cached(np.asarray(y, float).tobytes())


def slsqp(programme, evaluate, equalities):
    def part(kind, rows, sign):
        return {
            "type": kind,
            "fun": lambda y: sign * evaluate(y)[0][rows],
            "jac": lambda y: sign * evaluate(y)[1][rows],
        }

    return optimize.minimize(
        lambda y: tuple(np.array(a[0]) for a in evaluate(y)),
        np.clip(programme.start, *programme.bounds),
        jac=True,
        method="SLSQP",
        bounds=optimize.Bounds(*programme.bounds),
        constraints=[
            part("eq", slice(1, 1 + equalities), 1),
            part("ineq", slice(1 + equalities, None), -1),
        ],
        options={"ftol": 1e-14, "maxiter": 500},
    ).x


def kkt_error(y, evaluate, equalities, lower, upper):
    """With the best multipliers on the active rows, relative to terms that exceed one."""
    values, jacobian = evaluate(y)
    if not (np.isfinite(values).all() and np.isfinite(jacobian[0]).all()):
        return np.inf
    identity, gradient = np.eye(len(y)), jacobian[0]
    normals = np.vstack([np.nan_to_num(jacobian[1:]), -identity, identity])
    rows = np.concatenate([values[1:], lower - y, y - upper])
    rows /= np.maximum(1, np.abs(normals) @ np.abs(y))
    rows[:equalities] = np.abs(rows[:equalities])
    normals = np.vstack([normals[rows > -_ACTIVE], -normals[:equalities], 0 * y])
    multipliers = optimize.nnls(normals.T, -gradient, maxiter=10_000)[0]
    imbalance = np.abs(gradient + multipliers @ normals)
    return float(max(imbalance.max() / max(1, np.abs(gradient).max()), rows.max()))


def compare(path):
    """Both solvers on one problem, or `None` if it is not small."""
    programme = Programme(path)
    if not programme.is_small():
        return None
    evaluate = programme.evaluator()
    equalities = jax.eval_shape(programme.equalities, programme.start).size
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        solution, theirs = programme.ours(), slsqp(programme, evaluate, equalities)
    errors = [
        kkt_error(np.asarray(y), evaluate, equalities, *programme.bounds)
        for y in (solution.x[0], theirs)
    ]
    return {
        "name": programme.name,
        "status": sg.Status(int(solution.status)).name,
        "ours": bool(solution.success) and errors[0] <= _ACCURACY,
        "slsqp": errors[1] <= _ACCURACY,
        "false": bool(solution.success) and not errors[0] <= 100 * _ACCURACY,
        "errors": errors,
        "fallback": bool(solution.work.full_iterations),
    }


def problems(part, parts, most=None):
    """Every `parts`-th problem, from number `part` on."""
    results = filter(None, map(compare, candidates()[part::parts][:most]))
    results = list(results)
    return {"outcome": "ok", "problems": results, "false": sum(r["false"] for r in results)}
