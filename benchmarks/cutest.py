"""The small constrained CUTEst problems in sif2jax, as one-player games beside SciPy's SLSQP.

The suite `cutest` runs `problems`. Some of sif2jax's stated optima are wrong, so both solvers are
judged by a KKT check alone. As in sif2jax, the variables are called y.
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

_MOST_VARIABLES = 20
_MOST_CONSTRAINTS = 60
_MOST_OPERATIONS = 5000  # HS105 has more, in an unrolled loop that takes minutes to compile.
_FOLDERS = ("_constrained_minimisation", "_quadratic_problems")
_SIGNS_OF_DATA_FILE = ("load(", "open(", "_base import")  # In a problem's source.

_BINDING_SLACK = 1e-6  # A constraint with less relative slack may have a multiplier.
_ACCURACY = 1e-6  # The largest KKT error of a problem that counts as solved.
_FALSE_ERROR = 100 * _ACCURACY  # With a larger error, the status SOLVED is false.


def _register_sif2jax():
    """Make sif2jax's modules importable, and return its folder.

    Its packages are registered without running their `__init__`, which takes minutes.
    """
    if "sif2jax" not in sys.modules:
        root = Path(importlib.util.find_spec("sif2jax").origin).parent
        for parts in [(), ("cutest",), *(("cutest", folder) for folder in _FOLDERS)]:
            package = types.ModuleType(".".join(("sif2jax", *parts)))
            package.__path__ = [str(root.joinpath(*parts))]
            sys.modules[package.__name__] = package
    return Path(sys.modules["sif2jax"].__path__[0])


def candidates():
    """Each exported problem that reads no data file, as `folder.module.NAME`."""
    paths = {}
    for folder in _FOLDERS:
        directory = _register_sif2jax() / "cutest" / folder
        for node in ast.parse((directory / "__init__.py").read_text()).body:
            if not (isinstance(node, ast.ImportFrom) and node.level == 1):
                continue
            source = (directory / f"{node.module}.py").read_text()
            if not any(sign in source for sign in _SIGNS_OF_DATA_FILE):
                for alias in node.names:
                    paths[alias.name] = f"{folder}.{node.module}.{alias.name}"
    return sorted(paths.values())


class Programme:
    """Minimise `cost` with `equalities` zero and `inequalities` at most zero, within bounds.

    It is built from one of the `candidates`, and `source` is sif2jax's own object.
    """

    def __init__(self, path):
        _register_sif2jax()
        module, self.name = path.rsplit(".", 1)
        self.source = getattr(importlib.import_module(f"sif2jax.cutest.{module}"), self.name)()

    def is_small(self):
        """Whether it has constraints, and is within this module's limits on size."""
        source = self.source
        if not hasattr(source, "constraint") or getattr(source, "n", 0) > _MOST_VARIABLES:
            return False
        start = jax.eval_shape(lambda: source.y0)
        if start.ndim != 1 or start.size > _MOST_VARIABLES:
            return False
        constraints = jax.tree.leaves(jax.eval_shape(source.constraint, start))
        if not 0 < sum(leaf.size for leaf in constraints) <= _MOST_CONSTRAINTS:
            return False
        return len(jax.make_jaxpr(self.cost)(start).eqns) <= _MOST_OPERATIONS

    def cost(self, y):
        return self.source.objective(y, self.source.args)

    def equalities(self, y):
        return ravel_pytree(self.source.constraint(y)[0])[0].astype(y.dtype)

    def inequalities(self, y):
        """Those of sif2jax are at least zero, so their sign is changed."""
        return -ravel_pytree(self.source.constraint(y)[1])[0].astype(y.dtype)

    @property
    def start(self):
        return np.asarray(self.source.y0, float)

    @property
    def bounds(self):
        """The lower and the upper bounds, each as a vector."""
        limits = self.source.bounds or (-np.inf, np.inf)
        return [np.broadcast_to(np.asarray(limit, float), self.start.shape) for limit in limits]

    def ours(self, **options):
        """The `Solution` by our solver."""
        lower, upper = self.bounds
        game = sg.Game(
            [lambda x, _: self.cost(x[0])],
            constraints=lambda x, _: self.inequalities(x[0]),
            equalities=lambda x, _: self.equalities(x[0]),
            lower=(lower,),
            upper=(upper,),
        )
        return sg.solve(game, None, (self.start,), **options)

    def evaluator(self):
        """A function of y that gives a vector and its Jacobian, in NumPy.

        The vector has the cost, the equalities and the inequalities, in that order. The last result
        is cached, since SLSQP asks for each part separately.
        """

        def values(y):
            return jnp.concatenate([self.cost(y)[None], self.equalities(y), self.inequalities(y)])

        values_and_jacobian = jax.jit(lambda y: (values(y), jax.jacfwd(values)(y)))

        @functools.lru_cache(1)
        def from_bytes(buffer):
            return jax.device_get(values_and_jacobian(np.frombuffer(buffer)))

        return lambda y: from_bytes(np.asarray(y, float).tobytes())


def slsqp(programme, evaluate, num_equalities):
    """SLSQP's answer. `evaluate` is the programme's `evaluator`."""

    def cost_and_gradient(y):
        values, jacobian = evaluate(y)
        return np.array(values[0]), np.array(jacobian[0])

    def constraints(kind, entries, sign):
        return {
            "type": kind,
            "fun": lambda y: sign * evaluate(y)[0][entries],
            "jac": lambda y: sign * evaluate(y)[1][entries],
        }

    return optimize.minimize(
        cost_and_gradient,
        np.clip(programme.start, *programme.bounds),
        jac=True,
        method="SLSQP",
        bounds=optimize.Bounds(*programme.bounds),
        constraints=[
            constraints("eq", slice(1, 1 + num_equalities), sign=1),
            constraints("ineq", slice(1 + num_equalities, None), sign=-1),
        ],
        options={"ftol": 1e-14, "maxiter": 500},
    ).x


def kkt_error(y, evaluate, num_equalities, lower, upper):
    """The largest violation or error of stationarity at y, relative to terms that exceed one.

    The multipliers are the best nonnegative ones on the constraints and bounds that bind.
    """
    values, jacobian = evaluate(y)
    gradient = jacobian[0]
    if not (np.isfinite(values).all() and np.isfinite(gradient).all()):
        return np.inf
    identity = np.eye(len(y))
    constraint_jacobian = np.vstack([np.nan_to_num(jacobian[1:]), -identity, identity])
    violations = np.concatenate([values[1:], lower - y, y - upper])
    violations /= np.maximum(1, np.abs(constraint_jacobian) @ np.abs(y))
    violations[:num_equalities] = np.abs(violations[:num_equalities])

    # An equality enters with both signs. The zeros keep the matrix from being empty.
    binding = constraint_jacobian[violations > -_BINDING_SLACK]
    directions = np.vstack([binding, -constraint_jacobian[:num_equalities], 0 * y])
    multipliers = optimize.nnls(directions.T, -gradient, maxiter=10_000)[0]
    stationarity = np.abs(gradient + multipliers @ directions).max()
    return float(max(stationarity / max(1, np.abs(gradient).max()), violations.max()))


def compare(path):
    """Whether each of the two solvers solves one problem, or `None` if that is not small."""
    programme = Programme(path)
    if not programme.is_small():
        return None
    evaluate = programme.evaluator()
    num_equalities = jax.eval_shape(programme.equalities, programme.start).size
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        solution = programme.ours()
        their_answer = slsqp(programme, evaluate, num_equalities)
    our_error, their_error = (
        kkt_error(np.asarray(y), evaluate, num_equalities, *programme.bounds)
        for y in (solution.x[0], their_answer)
    )
    return {
        "name": programme.name,
        "status": sg.Status(int(solution.status)).name,
        "ours": bool(solution.success) and our_error <= _ACCURACY,
        "slsqp": their_error <= _ACCURACY,
        "false": bool(solution.success) and not our_error <= _FALSE_ERROR,
        "errors": [our_error, their_error],
        "fallback": bool(solution.work.full_iterations),
    }


def problems(part, parts, most=None):
    """Compare the solvers on every `parts`-th candidate from number `part` on, or on `most`."""
    compared = [compare(path) for path in candidates()[part::parts][:most]]
    results = [result for result in compared if result is not None]
    return {"outcome": "ok", "problems": results, "false": sum(r["false"] for r in results)}
