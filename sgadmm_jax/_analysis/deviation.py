"""Find a best response to a point, by solving the game of the player who deviates.

A best response is the solution of another game, the *deviating game*, in which the rivals are held
still and the `rules` of a deviation apply. `player_game` writes that game down for a player in
stages or on a tree, and `members` for all the members of an aggregative game at once. This module
solves it, with the same solver as any other game. `judgement` then turns the response into a
regret.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from .._model.tree import ScenarioTree
from .._problem.problem import Problem
from .._runtime.scalars import Code, Scalar
from .._solve.dispatch import reformulate_tree
from .._solve.options import Options
from .._solve.solution import Solution
from .._solve.solve import solve_problem, solve_reformulated
from .point import Point
from .proximal import Proximal, Stiffness, response_tol, solve_until_settled


class DeviatingGame(NamedTuple):
    """The game whose solution is a best response, with a start.

    Attributes:
        problem: The game, traced.
        start: The start of its variables in one scenario, as a flat vector.
        read_response: Turns its solution into a point of the game that is judged.
        recourse: The start of its second stage in each scenario or node, if it has one.
        tree: The tree, if the problem's scenarios are its nodes.
        max_iterations: The limit for its solve, or `None` for the default of `solve`.
    """

    problem: Problem
    start: Float[Array, " n"]
    read_response: Callable[[Solution], Point]
    recourse: PyTree = None
    tree: ScenarioTree | None = None
    max_iterations: int | None = None


# Writes the deviating game from a start, and with the stiffness of a proximal term if it has one.
GameWriter = Callable[[Point, Stiffness | None], DeviatingGame]


class Response(NamedTuple):
    """A best response.

    Attributes:
        point: All variables after the deviation.
        status: That of the last solve.
        is_unbounded: For each scenario, whether a price taker would move in it without limit.
            Without prices it is a single false, and only the status tells of divergence.
    """

    point: Point
    status: Code
    is_unbounded: Bool[Array, " S"] | np.bool_


def best_response(write_game: GameWriter, point: Point, proximal: Proximal | None) -> Response:
    """Solve the deviating game, starting from the point that is judged.

    One solve is enough, unless the player takes prices. It then needs a `proximal` term, and the
    game is solved again for as long as that term holds the response back.
    """
    tol = None if proximal is None else response_tol(proximal.tol)

    def solve_from(start: Point, stiffness: Stiffness | None) -> tuple[Point, Code]:
        return _solve(write_game(start, stiffness), tol)

    if proximal is None:
        response, status = solve_from(point, None)
        return Response(point=response, status=status, is_unbounded=np.False_)
    last = solve_until_settled(solve_from, point, proximal)
    return Response(point=last.point, status=last.status, is_unbounded=last.is_unbounded)


def _solve(game: DeviatingGame, tol: Scalar | None) -> tuple[Point, Code]:
    """Solve a deviating game once, to this tolerance or the default. Give the point and status."""
    options = Options(tol=tol, recourse=game.recourse)
    if game.max_iterations is not None:
        options = options._replace(max_iterations=game.max_iterations)
    if game.tree is None:
        solution = solve_problem(game.problem, game.start, options)
    else:
        solution = solve_reformulated(
            *reformulate_tree(game.problem, game.tree, game.start, options)
        )
    return game.read_response(solution), solution.status
