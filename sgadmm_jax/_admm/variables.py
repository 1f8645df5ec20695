"""The blocks of a game's scenarios, and where the user's own variables lie in them.

A *block* is the part of the game that one of ADMM's subgames solves, which is here one scenario. To
make a game smooth, *lifting* gives it more variables, for the subgradients at its kinks and the
thresholds of its CVaRs. A block has those too, but users never see them. `sgadmm_jax.admm` and the
implementations of `Splitting` both translate through `UserVariables`.
"""

import dataclasses

import numpy as np
from jaxtyping import PyTree

from .._problem.layout import Layout
from .._problem.problem import Problem
from .._problem.scenarios import LEAST_PROBABILITY
from .._reformulate.lifted import TwoStageProblem
from .._reformulate.lifted_points import stage_layouts
from .._reformulate.stages import take_entries
from .._results.admm_state import ShownBlocks
from .algorithm import Iterate
from .blocks import Blocks
from .consensus import Consensus


def scenario_blocks(problem: Problem) -> Blocks:
    """A block for each scenario. They agree on all variables, or on those of the first stage."""
    model, scenarios = problem.model, problem.scenarios
    if not isinstance(problem, TwoStageProblem):
        return Blocks(
            model=model,
            consensus=Consensus(scenarios),
            shared=tuple(range(problem.num_variables)),
            is_affine=model.has_quadratic_costs and model.has_affine_constraints,
            can_prove_infeasible=problem.num_constraints > 0,
        )
    if problem.weights is not None:  # A second stage with no cost at all would be undecided.
        weights = scenarios.weights + LEAST_PROBABILITY / problem.num_scenarios
        scenarios = dataclasses.replace(scenarios, weights=weights)
    return Blocks(
        model=model,
        consensus=Consensus(scenarios),
        shared=tuple(np.flatnonzero(~problem.lifted.roles.is_recourse).tolist()),
        is_affine=problem.lifted.is_affine,
        can_prove_infeasible=can_prove_infeasible(problem),
    )


def can_prove_infeasible(problem: TwoStageProblem) -> bool:
    """Whether Farkas's test applies to a block: it has constraints, and they have no kinks.

    The test needs true subgradients, and a block with no costs leaves them arbitrary.
    """
    return (
        problem.lifted.base.constraint_layout.size > 0
        and not problem.lifted.constraint_subgradients
    )


class UserVariables:
    """Translates between a block's flat vectors and the pytrees that the user wrote.

    Attributes:
        x: The layout of the user's first stage, and `x_in_block` where it lies in a block.
        y: That of the second stage, or `None` if there is none. It lies at `y_in_block`.
        constraints: That of the user's constraints, which come first among a block's.
    """

    y: Layout | None

    def __init__(self, problem: Problem) -> None:
        if isinstance(problem, TwoStageProblem):
            base, roles, layouts = problem.lifted.base, problem.lifted.roles, stage_layouts(problem)
            self.x = layouts.x
            self.x_in_block = np.flatnonzero(roles.is_original & ~roles.is_recourse)
            self.y = layouts.y if base.has_two_stages else None
            self.y_in_block = np.flatnonzero(roles.is_original & roles.is_recourse)
            self.constraints = base.constraint_layout
        else:
            self.x, self.x_in_block = problem.model.decisions, np.arange(problem.num_variables)
            self.y, self.y_in_block = None, np.arange(0)
            self.constraints = problem.model.constraint_layout

    def show(self, blocks: Blocks, iterate: Iterate) -> tuple[PyTree, ShownBlocks]:
        """The consensus and the blocks, shaped as the user wrote the game."""
        x_in_consensus = np.searchsorted(blocks.shared, self.x_in_block)
        decisions, multipliers = iterate.copies.decisions, iterate.copies.multipliers
        y = None if self.y is None else self.y.unflatten(take_entries(decisions, self.y_in_block))
        per_block = ShownBlocks(
            copies=self.x.unflatten(take_entries(decisions, self.x_in_block)),
            duals=self.x.unflatten(take_entries(iterate.duals, x_in_consensus)),
            multipliers=self.constraints.unflatten(multipliers[:, : self.constraints.size]),
            y=y,
        )
        return self.x.unflatten(take_entries(iterate.x, x_in_consensus)), per_block
