"""`standard_errors`: how far the equilibrium would move with another sample of scenarios.

There are two methods. The delta method, in `delta_method`, needs only derivatives of one solve, but
x must be nearly linear in the scenarios' weights. The bootstrap solves many *resamples*, each of
which draws S of the S scenarios with replacement. It is far slower, but needs no derivative. This
module decides whether the delta method may apply, and runs the bootstrap otherwise.
"""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from .._model.aggregative import AggregativeGame
from .._model.arguments import count_scenarios
from .._model.game import Game, TwoStageGame
from .._problem.layout import flatten
from .._problem.problem import Problem
from .._reformulate.aggregative_problem import AggregativeProblem
from .._reformulate.lifted import lifted_of
from .._reformulate.member_blocks import as_two_stages
from .._runtime.arrays import take_rows
from .._runtime.compile import cached_jit, is_eager
from .._runtime.precision import Precision
from .._runtime.scalars import Flag
from .._solve.options import Options
from .._solve.solution import Solution
from .._solve.solve import solve_quietly
from .checked_solution import CheckedSolution, check_solution
from .delta_method import MOST_PRODUCTS, delta_method_errors
from .point import Point, join_stages, moves_with_recourse, varies_by_scenario
from .sampling import samples_per_batch, split_key
from .scope import SampledGame, refuse_trees

_LEAST_SCENARIOS = 5

# With 200 resamples the errors have a relative error of 5%, as with so many random directions in
# the delta method. So one set of keys serves both methods.
_RESAMPLES = MOST_PRODUCTS

# A second stage with more variables is not tested for curvature, since that takes a dense Hessian.
_LARGEST_SECOND_STAGE = 2000

# A second stage's scaled Hessian counts as singular if an eigenvalue is below so many tolerances.
_LEAST_CURVATURE = 100

_NOT_NORMAL = (
    "A constraint that depends on the scenario binds, so a few extreme scenarios set x. Its error "
    "is then neither normal nor centred, and these standard errors only show its size. Use study."
)


def standard_errors(
    game: Game | TwoStageGame | AggregativeGame,
    scenarios: PyTree,
    solution: Solution,
    key: PRNGKeyArray | None = None,
) -> PyTree:
    """Estimate the standard deviation of each entry of `solution.x` over samples of this size.

    Where x is nearly linear in the weights w of the S scenarios, the delta method gives

        error_i = sqrt( S / (S - 1)  sum_j (dx_i / dw_j)^2 ),        at w = (1, ..., 1).

    Ten solves with random weights check that. If they disagree, or if the game has kinks, risk or
    costs that are linear in a stage, the bootstrap is used instead. It solves 200 resamples of the
    scenarios, and takes the standard deviation of their x.

    If a constraint that depends on the scenario binds x, it uses the bootstrap too, and warns. The
    error of x is then not normal. Not for use inside `jit`.

    Args:
        game: The game that was solved.
        scenarios: Those that were solved for: at least five, independent and equally likely.
        solution: A successful solution for them.
        key: A JAX PRNG key, for the random weights and the resamples. The default is a fixed one.

    Returns:
        The standard errors, shaped like `solution.x`. Resamples that are not solved are left out,
        with a warning. If those are half or more, the errors are NaN.
    """
    refuse_trees(game, "standard_errors")
    if not is_eager((game, scenarios, solution)):
        raise TypeError("standard_errors: expected a plain call, since the answer picks the method")
    checked = check_solution(game, scenarios, solution, least_scenarios=_LEAST_SCENARIOS)
    keys = split_key(jax.random.key(0) if key is None else key, _RESAMPLES)
    x, unravel = ravel_pytree(solution.x)

    def solve_with_weights(weights: Float[Array, " S"]) -> Float[Array, " n"]:
        options = Options(warm_start=solution)
        new = solve_quietly(game, checked.scenarios, checked.x0, checked.y0, weights, options)
        return jnp.where(new.success, ravel_pytree(new.x)[0], jnp.nan)

    if _is_set_by_extreme_scenarios(game, checked, solution):
        warnings.warn(_NOT_NORMAL, stacklevel=2)
    elif _may_be_smooth_in_weights(game, checked):
        errors = delta_method_errors(solve_with_weights, x, len(solution.binding), keys)
        if errors is not None:
            return unravel(errors)

    resampled_x = _solve_resamples(game, checked, keys)
    num_failed = _RESAMPLES - len(resampled_x)
    if num_failed > 0:
        message = f"{num_failed} of {_RESAMPLES} resampled games were not solved."
        warnings.warn(message, stacklevel=2)
    are_most_solved = 2 * num_failed < _RESAMPLES
    spread = np.std(resampled_x, 0, ddof=1) if are_most_solved else np.full(len(x), np.nan)
    return unravel(jnp.asarray(spread, x.dtype))


def _solve_resamples(
    game: SampledGame, checked: CheckedSolution, keys: PRNGKeyArray
) -> Float[np.ndarray, "solved n"]:
    """Solve one resample for each key, and give the flat x of those whose solve succeeds."""
    num_scenarios = count_scenarios(checked.scenarios)

    def solve_resample(key: PRNGKeyArray) -> tuple[Float[Array, " n"], Flag]:
        indices = jax.random.randint(key, (num_scenarios,), 0, num_scenarios)
        resample = take_rows(checked.scenarios, indices)
        solution = solve_quietly(game, resample, checked.x0, checked.y0, None, Options())
        return ravel_pytree(solution.x)[0], solution.success

    batch_size = samples_per_batch(len(keys), checked.scenarios, num_scenarios)
    solved_x = []
    for batch in keys.reshape(-1, batch_size, *keys.shape[1:]):  # A raw key has an axis of its own.
        x, is_solved = jax.vmap(solve_resample)(batch)
        solved_x.append(np.asarray(x)[np.asarray(is_solved)])
    return np.concatenate(solved_x)


def _is_set_by_extreme_scenarios(
    game: SampledGame, checked: CheckedSolution, solution: Solution
) -> bool:
    """Whether a constraint binds that differs among the scenarios, and that no second stage moves.

    Such a constraint limits x by its worst scenario. That does not depend on the weights, so the
    delta method would miss it.
    """
    multipliers = solution.multipliers
    by_function = [multipliers.constraints]
    if not isinstance(game, AggregativeGame):  # There, `checked` has only the shared constraints.
        by_function += [multipliers.equalities, multipliers.player_constraints]
    constraints = jax.tree.map(np.asarray, checked.constraints)
    per_scenario = flatten(by_function, checked.problem.dtype, solution.binding.shape)

    binds = np.asarray(per_scenario != 0).any(0)
    is_reactive = np.asarray(moves_with_recourse(checked.problem, checked.point))
    return bool((binds & varies_by_scenario(constraints) & ~is_reactive).any())


def _may_be_smooth_in_weights(game: SampledGame, checked: CheckedSolution) -> bool:
    """Whether nothing in the form of the game makes x a jagged function of the scenarios' weights.

    Kinks, CVaR, switches and linear costs all do. So does a second stage in which the costs have
    no curvature, since that puts kinks into the costs of the first.
    """
    problem = checked.problem
    if isinstance(game, AggregativeGame):  # There, `checked.problem` lacks the members' costs.
        aggregative = AggregativeProblem.of(game, checked.scenarios, checked.x0, None)
        problem = as_two_stages(aggregative, working_size=1)[0]
    model = problem.model
    lifted = lifted_of(model)
    has_kinks_or_switches = lifted.num_subgradients or lifted.may_jump
    if has_kinks_or_switches or model.has_linear_costs:
        return False
    return not isinstance(game, TwoStageGame) or _has_curved_recourse(problem, checked.point)


def _has_curved_recourse(problem: Problem, point: Point) -> bool:
    """Whether the costs curve upwards in every direction of the first scenario's second stage.

    With H for their Hessian there, H + H' must be positive definite, by a margin, after H has been
    scaled to a diagonal of ones. An empty second stage passes, and one too large to test fails.
    """
    num_recourse = problem.model.structure.is_recourse.sum()
    if num_recourse == 0:
        return True
    if num_recourse > _LARGEST_SECOND_STAGE:
        return False
    hessian = np.asarray(_recourse_hessian(problem, point))
    diagonal = np.diagonal(hessian)
    if not (np.isfinite(hessian).all() and (diagonal > 0).all()):
        return False
    root = np.sqrt(diagonal)
    least_eigenvalue = np.linalg.eigvalsh((hessian + hessian.T) / np.outer(root, root))[0]
    return bool(least_eigenvalue > _LEAST_CURVATURE * Precision.of(hessian.dtype).tol)


@cached_jit
def _recourse_hessian(problem: Problem, point: Point) -> Float[Array, "k k"]:
    """The Jacobian in y of the second stage's pseudogradient, in the first scenario."""
    model = problem.model
    theta = jax.tree.map(lambda a: a[0], problem.data)
    recourse_indices = np.flatnonzero(model.structure.is_recourse)

    def recourse_gradient(y: Float[Array, " k"]) -> Float[Array, " k"]:
        return model.gradient(join_stages(model, point.x, y), theta)[recourse_indices]

    return jax.jacfwd(recourse_gradient)(point.y[0])
