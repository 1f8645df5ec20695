"""Refuse a game that would pass `size_limit`, before any memory is spent on solving it.

Each function here counts, from shapes alone, the entries of the largest things that one way of
solving has to store. `dispatch` calls them before it builds anything, and `study` before it draws a
sample. The counts are lower bounds: a solve needs several times as much memory. A *lifted* game has
more variables to count, for the subgradients at its kinks and the thresholds of its CVaRs.
"""

from .._extensive.sparsity import MOST_VARIABLES, Sparsity
from .._model.branching import Branching
from .._problem.problem import Problem
from .._problem.structure import Structure
from .._reformulate.lifted import lifted_of
from .._screening.working_set import num_working_constraints

# A game that is solved over all its scenarios at once keeps at least this many numbers for each
# unknown: the point, the best point, the step, slacks, bounds and so on. Assembling a sparse matrix
# takes as many again for each of its entries.
_NUMBERS_PER_ENTRY = 16

_DENSE_REMEDY = (
    "They are dense if most variables appear together in some term, and with kinks, ADMM, a mesh, "
    f"a tree, or over {MOST_VARIABLES:,} variables in a scenario. Use fewer variables or scenarios"
)
_HISTORY_COLUMNS = 6  # Beside x, a history records the residual and five numbers of ADMM.
_FEWER_BLOCKS = "Use fewer scenarios, nodes or members, or fewer variables in each"


def check_entries(entries: int, *, limit: int, what: str, given: str, remedy: str) -> None:
    """Raise a `ValueError` if `what` would have more than `limit` entries for what was `given`."""
    if entries > limit:
        raise ValueError(
            f"size_limit: expected {what} of at most {limit:,} entries, got {entries:,} for "
            f"{given}. {remedy}, or raise size_limit if the memory is there."
        )


def lifted_entries(problem: Problem) -> int:
    """The entries of the largest dense matrix, once kinks and risk have become variables."""
    lifted = lifted_of(problem.model)
    variables = lifted.structure.decisions.size
    constraints = lifted.structure.constraint_layout.size
    per_scenario = variables * max(lifted.num_recourse, constraints)
    return max(_kkt_entries(variables), problem.num_scenarios * per_scenario)


def check_game_size(
    problem: Problem, sparsity: Sparsity, *, limit: int, keeps_every_scenario: bool
) -> None:
    """Refuse a `Game` or a `TwoStageGame` that is too large for the way in which it is solved.

    Args:
        problem: The game. Only its shapes are read.
        sparsity: Its pattern, if the sparse back end is to solve it.
        limit: The most entries.
        keeps_every_scenario: Whether a game of one stage stores an entry for every constraint
            in every scenario, although it works on only a few of them.
    """
    lifted = lifted_of(problem.model)
    variables, count = problem.num_variables, problem.num_scenarios
    if sparsity.pattern is not None:
        _, per_scenario, constraints = sparsity.pattern.sizes
        stored = count * (per_scenario + constraints + sparsity.pattern.columns.nnz)
        check_entries(
            max(int(sparsity.entries), _NUMBERS_PER_ENTRY * stored),
            limit=limit,
            what="sparse matrices and factors",
            given=f"{variables:,} variables in each of {count:,} scenarios or members",
            remedy=_FEWER_BLOCKS,
        )
    elif problem.model.structure.has_two_stages or any(lifted.is_risk_averse):
        _check_dense(lifted_entries(problem), lifted.structure.decisions.size, limit)
        check_unknowns(
            count * (lifted.num_recourse + lifted.structure.constraint_layout.size), limit
        )
    else:
        _check_dense(
            max(_kkt_entries(variables), num_working_constraints(problem) * variables),
            variables,
            limit,
        )
        if keeps_every_scenario:
            check_entries(
                count * problem.num_constraints,
                limit=limit,
                what="multipliers",
                given=f"{count:,} scenarios of {problem.num_constraints:,} constraints",
                remedy="Use fewer scenarios or constraints",
            )


def check_copies(problem: Problem, limit: int) -> None:
    """Refuse ADMM over all scenarios if its copies of the variables would be too many."""
    check_entries(
        problem.num_scenarios * problem.outputs_per_scenario,
        limit=limit,
        what="ADMM's copies",
        given=f"{problem.num_scenarios:,} scenarios of {problem.outputs_per_scenario:,} "
        "variables and constraints",
        remedy="Use the default method or fewer scenarios",
    )


def check_tree_size(node: Structure, tree: Branching, *, limit: int, by_admm: bool) -> None:
    """Refuse a game on a tree that is too large.

    Half of a `node`'s variables are its parent's, and half its own.
    """
    with_parent, constraints = node.decisions.size, node.constraint_layout.size
    per_node = with_parent // 2
    _check_dense(len(tree) * per_node * (with_parent + constraints), len(tree) * per_node, limit)
    check_unknowns(len(tree) * (per_node + constraints), limit)
    if by_admm:  # A subgame is a whole path from the root to a leaf.
        paths = int((tree.num_children == 0).sum())
        variables = tree.num_stages * per_node
        entries = paths * variables * (variables + tree.num_stages * constraints)
        _check_dense(entries, paths * variables, limit)


def check_unknowns(unknowns: int, limit: int) -> None:
    """Refuse a game that is solved whole, if its variables and multipliers alone are too many."""
    check_entries(
        _NUMBERS_PER_ENTRY * unknowns,
        limit=limit,
        what="the solver's vectors",
        given=f"{unknowns:,} variables and constraints in all",
        remedy=_FEWER_BLOCKS,
    )


def check_history_size(variables: int, length: int, limit: int) -> None:
    """Refuse a history that is too long. It has a row for each iteration."""
    entries = length * (variables + _HISTORY_COLUMNS)
    if entries > limit:
        raise ValueError(
            f"max_iterations: expected a history of at most {limit:,} entries, got "
            f"{entries:,}. Lower max_iterations, or raise size_limit."
        )


def _kkt_entries(variables: int) -> int:
    """The entries of a dense KKT matrix, which keeps about as many constraints as variables."""
    return (2 * variables) ** 2


def _check_dense(entries: int, variables: int, limit: int) -> None:
    given = f"{variables:,} variables"
    check_entries(entries, limit=limit, what="dense matrices", given=given, remedy=_DENSE_REMEDY)
