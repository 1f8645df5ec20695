"""Choose the reformulation of a game, and refuse a game that is too large for it.

A *reformulation* is the problem that the solver is given, with the way back to the user's answer.
To *lift* a game is to make it smooth, by turning its kinks and its risk into more variables.
`solve` calls `reformulate`, which takes the first of these lines that fits:

    an aggregative game                         MembersAsBlocks
    a game on a tree                            TreeAsBlocks
    a large sparse game                         Lifting, with the pattern of its matrices
    two stages, risk, or a kink in a cost       Lifting
    other kinks and switches                    AsWritten, and lifted only if that is needed
    a smooth game of one stage                  AsWritten
"""

import dataclasses

from jaxtyping import Array, Float, PyTree

from .._extensive.sparsity import Sparsity, sparsity_of
from .._kkt.pattern import Pattern
from .._model.aggregative import AggregativeGame
from .._model.game import Game, MultistageGame, TwoStageGame
from .._model.tree import ScenarioTree
from .._problem.prepare import prepare
from .._problem.problem import Problem
from .._reformulate.aggregative import MembersAsBlocks, working_size
from .._reformulate.aggregative_problem import AggregativeProblem
from .._reformulate.as_written import AsWritten
from .._reformulate.lifted import lift, lifted_of
from .._reformulate.lifting import Lifting
from .._reformulate.member_blocks import as_two_stages
from .._reformulate.nodes import lifted_node, prepare_nodes
from .._reformulate.reformulation import Reformulation
from .._reformulate.trees import TreeAsBlocks
from .._runtime.compile import is_eager
from .._runtime.placement import mesh_of
from .options import Options
from .size import check_copies, check_game_size, check_tree_size, check_unknowns, lifted_entries

SolvableGame = Game | TwoStageGame | MultistageGame | AggregativeGame

# Beyond so many kinks in each scenario, as in a neural network, the answer will lie on few of them.
_MANY_KINKS = 64
# A lifted game that is unlikely to be needed may take only one in so many of the entries allowed.
_UNLIKELY_LIFTING = 10


def reformulate(
    game: SolvableGame, scenarios: PyTree, x0: PyTree, y0: PyTree, weights: PyTree, options: Options
) -> tuple[Reformulation, Options]:
    """Trace and reformulate any game. It also returns the options, checked and with their mesh.

    The solution will have the players in a list if x0 has, and otherwise in a tuple.
    """
    container = list if isinstance(x0, list) else tuple
    if isinstance(game, AggregativeGame):
        if y0 is not None:
            raise TypeError("y0: expected None, since only a TwoStageGame has a second stage")
        return _reformulate_aggregative(
            AggregativeProblem.of(game, scenarios, x0, weights), options
        )
    if isinstance(game, MultistageGame):
        if y0 is not None:
            raise TypeError("y0: expected None, since on a tree x0 is the start of every node")
        nodes, start = prepare_nodes(game, scenarios, x0, weights)
        return reformulate_tree(nodes, scenarios, start, options, container)
    problem, start = prepare(game, scenarios, x0, weights, y=y0)
    return reformulate_problem(problem, start, options, container)


def reformulate_problem(
    problem: Problem, x0: Float[Array, " n"], options: Options, container: type = tuple
) -> tuple[Reformulation, Options]:
    """`reformulate`, for a `Game` or a `TwoStageGame` that has been traced."""
    options = options.checked(problem.dtype)
    mesh = None if problem.data is None else options.mesh or mesh_of(problem.data)
    options = options._replace(mesh=mesh)
    if mesh is not None:
        problem = dataclasses.replace(problem, axes=mesh.axis_names)
    if options.num_live is not None:
        problem = dataclasses.replace(problem, num_live=options.num_live)

    pattern = checked_pattern(problem, options, is_plain=is_eager(problem))
    lifted = lifted_of(problem.model)
    if pattern is not None:
        return Lifting(dataclasses.replace(lift(problem), pattern=pattern), x0, container), options
    if problem.model.structure.has_two_stages or any(lifted.is_risk_averse):
        _refuse_reference(options, "recorded only for a Game without risk")
        return Lifting(lift(problem), x0, container), options
    if lifted.num_subgradients or lifted.may_jump:
        return _reformulate_kinks(problem, x0, options, container), options
    return AsWritten(problem, x0, container), options


def _reformulate_kinks(
    problem: Problem, x0: Float[Array, " n"], options: Options, container: type
) -> Reformulation:
    """Choose whether to lift the kinks of a game of one stage at once, when needed, or never.

    The answer tends to lie on a kink in a cost, so such a game is lifted at once, unless it has
    very many kinks. Others can wait until the game as written turns out to need it. A game is never
    lifted if it would be too large, or if the user has given a `reference`.
    """
    lifted = lifted_of(problem.model)
    room = options.size_limit if lifted.has_kinked_cost else options.size_limit // _UNLIKELY_LIFTING
    if lifted_entries(problem) > room or options.reference is not None:
        return AsWritten(problem, x0, container, ignores_kinks=True)
    if lifted.has_kinked_cost and lifted.num_recourse <= _MANY_KINKS:
        return Lifting(lift(problem), x0, container)
    return AsWritten(problem, x0, container, lifted_kinks=lift(problem))


def reformulate_tree(
    nodes: Problem,
    tree: ScenarioTree,
    x0: Float[Array, " n"],
    options: Options,
    container: type = tuple,
) -> tuple[Reformulation, Options]:
    """`reformulate`, for what `prepare_nodes` has made of a game on a tree."""
    options = options.checked(nodes.dtype)
    _refuse_reference(options, "not recorded on a tree")
    by_admm = not _is_newton_alone(options)
    if by_admm and options.mesh is not None:
        raise ValueError(
            "mesh: expected None with ADMM on a tree, since a mesh shares out subtrees and ADMM "
            "works on paths. Use the default method."
        )
    node = lifted_node(nodes).structure
    check_tree_size(node, tree._branching, limit=options.size_limit, by_admm=by_admm)
    return TreeAsBlocks(nodes, tree, x0, container, mesh=options.mesh, allows_admm=by_admm), options


def _reformulate_aggregative(
    aggregative: AggregativeProblem, options: Options
) -> tuple[Reformulation, Options]:
    """`reformulate`, for an aggregative game. Its members become the second stage of a game."""
    options = options.checked(aggregative.dtype)
    check_unknowns(aggregative.num_members * aggregative.decision_size, options.size_limit)
    has_barrier = options.smoothing is not None or options.relaxation is not None
    two_stages, start = as_two_stages(
        aggregative, working_size(aggregative, has_barrier=has_barrier)
    )
    blocks, options = reformulate_problem(two_stages, start, options)
    return MembersAsBlocks(aggregative, two_stages, blocks), options


def checked_pattern(problem: Problem, options: Options, *, is_plain: bool) -> Pattern | None:
    """The pattern by which the sparse back end will solve this game, or `None` for the dense one.

    Either way, it refuses a game that is too large. It reads only the shapes of the scenarios.
    """
    method, limit = options.method, options.size_limit
    is_whole = options.mesh is None and options.num_live is None
    may_be_sparse = _is_newton_alone(options) and is_whole and options.reference is None
    sparsity = sparsity_of(problem) if may_be_sparse else Sparsity()
    # A traced program makes the table of all multipliers only if the caller uses it.
    check_game_size(problem, sparsity, limit=limit, keeps_every_scenario=is_plain)
    if method.fallback or not method.screening:
        check_copies(problem, limit)
    return sparsity.pattern


def _is_newton_alone(options: Options) -> bool:
    """Whether the user has not asked for ADMM in any role."""
    method = options.method
    return bool(method.is_newton and not method.fallback)


def _refuse_reference(options: Options, reason: str) -> None:
    if options.reference is not None:
        raise ValueError(f"reference: expected None, since the Lyapunov function is {reason}")
