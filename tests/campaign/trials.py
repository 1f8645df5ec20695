"""Solve the problems of a family, and judge each verdict against what is known.

A problem's *outcome* is `RIGHT` if its status, its answer and its derivative all are. Otherwise it
is one of the `FALSE_VERDICTS`, or an honest failure such as "STALLED". Tests and benchmarks call
`run`, or `solver` to try another method.
"""

import functools
from typing import NamedTuple

import jax
import numpy as np

import sgadmm_jax as sg

from . import crowds, forms, textbook

FAMILIES = forms.FAMILIES | crowds.FAMILIES | textbook.FAMILIES
RIGHT = "right"
# Honest failures are named by their status, or are this one.
NO_DERIVATIVE = "no derivative"
FALSE_VERDICTS = ("false SOLVED", "false INFEASIBLE", "false DIVERGED", "wrong derivative")

# The largest errors of an answer and of a derivative, in each variable's natural unit. They allow
# for the default tolerance times the condition number of a planted problem.
_LIMITS = {"float64": (1e-5, 1e-4), "float32": (1e-2, 3e-2)}
_EARLIER_PARAMETER = 0.05  # A warm start comes from the problem at this value of the parameter.


class Trial(NamedTuple):
    """How one problem went.

    Attributes:
        seed: The seed that draws the problem.
        outcome: `RIGHT`, or what went wrong.
        error: The answer's largest error in natural units. It is NaN unless the problem is feasible
            and its status is `SOLVED`.
        derivative_error: The same for the derivative, relative to its size if that exceeds one.
        newton_steps: The Newton steps of the solve.
        traits: What makes the problem hard.
    """

    seed: int
    outcome: str
    error: float
    derivative_error: float
    newton_steps: int
    traits: tuple[str, ...]


def run(name, precision, warm, seeds):
    """A `Trial` for each seed, with the fallback off.

    Cold starts take the derivative in forward mode, and warm starts in reverse mode.
    """
    with jax.enable_x64(precision == "float64"):
        return [_trial(name, precision, warm, seed) for seed in seeds]


def solver(name, method):
    """A function that solves a `Case` in float64 by this method, with no derivative.

    It returns the outcome and the solution.
    """
    solve = jax.jit(lambda data, start: FAMILIES[name].solve(data, start, 0.0, method=method))

    def solve_and_judge(case):
        solution, x = solve(*_data_and_start(case, "float64"))
        status = sg.Status(int(solution.status))
        is_feasible = case.answer is not None
        error = _answer_error(case, x) if is_feasible else np.nan
        outcome = _outcome(status, is_feasible, error, derivative_error=0, precision="float64")
        return outcome, solution

    return solve_and_judge


def _data_and_start(case, precision):
    return jax.tree.map(lambda a: np.asarray(a, precision), (case.data, case.start))


def _answer_error(case, x):
    return np.abs((np.asarray(x) - case.answer) / case.unit).max()


def _trial(name, precision, warm, seed):
    rng = np.random.default_rng(seed)
    case = FAMILIES[name].draw(rng)
    data, start = _data_and_start(case, precision)
    forward, reverse = _programs(name)
    if warm:
        # Reverse mode gives one weighted sum of the derivative's entries.
        weights = rng.normal(size=len(case.unit)) / np.sqrt(len(case.unit))
        cotangent = (weights / case.unit).astype(precision)
        earlier, _, _ = forward(data, start, np.asarray(_EARLIER_PARAMETER, precision))
        solution, x, derivative = reverse(data, start, earlier, cotangent)
    else:
        solution, x, derivative = forward(data, start, np.zeros((), precision))

    status = sg.Status(int(solution.status))
    error = np.nan
    derivative_error = np.nan
    if case.answer is not None and status == sg.Status.SOLVED:
        error = _answer_error(case, x)
        exact = case.derivative / case.unit
        difference = derivative - weights @ exact if warm else derivative / case.unit - exact
        derivative_error = np.abs(np.asarray(difference)).max() / max(np.abs(exact).max(), 1)
    return Trial(
        seed=seed,
        outcome=_outcome(status, case.answer is not None, error, derivative_error, precision),
        error=float(error),
        derivative_error=float(derivative_error),
        newton_steps=int(solution.work.newton_steps),
        traits=case.traits,
    )


def _outcome(status, is_feasible, error, derivative_error, precision):
    """The outcome of a solve. Every problem here has an equilibrium or is infeasible."""
    answer_limit, derivative_limit = _LIMITS[precision]
    if status == sg.Status.INFEASIBLE:
        return "false INFEASIBLE" if is_feasible else RIGHT
    if status == sg.Status.DIVERGED:
        return "false DIVERGED"
    if status != sg.Status.SOLVED:
        return status.name
    if not error <= answer_limit:
        return "false SOLVED"
    if not np.isfinite(derivative_error):
        return NO_DERIVATIVE
    return RIGHT if derivative_error <= derivative_limit else "wrong derivative"


@functools.cache
def _programs(name):
    """Jitted solves in forward and reverse mode. Each gives the solution, x and a derivative."""

    def solve(data, start, parameter, warm_start=None):
        options = {"method": sg.Newton(fallback=False), "warm_start": warm_start}
        solution, x = FAMILIES[name].solve(data, start, parameter, **options)
        return x, solution

    def forward(data, start, parameter):
        solve_at = functools.partial(solve, data, start)
        one = parameter * 0 + 1
        x, derivative, solution = jax.jvp(solve_at, (parameter,), (one,), has_aux=True)
        return solution, x, derivative

    def reverse(data, start, earlier, cotangent):
        solve_at = functools.partial(solve, data, start, warm_start=earlier)
        x, pull_back, solution = jax.vjp(solve_at, 0 * start, has_aux=True)
        return solution, x, pull_back(cotangent)[0]

    return jax.jit(forward), jax.jit(reverse)
