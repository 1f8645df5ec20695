"""What a user gets back from `solve`, and how it explains itself in words.

`_results.fields` declares the fields, and a reformulation fills them in. This module adds the
messages, the indexing of batches, and pickling, whose format is in `_storage`.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from .._problem.full_pass import NO_FAULT
from .._problem.layout import flatten
from .._results.fields import SolutionFields
from .._results.status import ADVICE, FALLBACK, SolveWarning, Status, tally
from .._runtime.arrays import concrete_or_none
from .._runtime.precision import Precision
from .._runtime.summary import format_vector
from .._runtime.warn import warn_at_caller
from .._storage.format import fields_from, state_of
from .dispatch import SolvableGame, reformulate
from .jobs import job_for, unsolved
from .options import Options

_MOST_LISTED = 12  # Indices in a message.
# After these statuses, a message also names what may have been in the solver's way.
_STUCK = (Status.NONFINITE, Status.STALLED, Status.MAX_ITERATIONS, Status.TIME_LIMIT)


class Solution(SolutionFields):
    """The result of `solve`: a pytree, which prints as a short summary.

    Under `vmap` it is a batch, and `solution[i]` is one of its solutions. To keep one, pickle it.
    Every later release can load the pickle.

    Attributes:
        x: The decisions, shaped like `x0`, with a leading axis for any nodes or members. After a
            failure, the best iterate at which all was finite.
        status: Compares equal to a `Status`.
        residual: The KKT residual of the whole game at `x`.
        iterations: How many updates visited every scenario, over all attempts together. Such an
            update is a round on the working set, a Newton step of a game that has a block for each
            scenario, an iteration of ADMM over all scenarios, or a return from a bad point.
        costs: Each player's mean cost.
        multipliers: See `Multipliers`.
        binding: Whether each scenario has a nonzero multiplier. If the status is `INFEASIBLE`,
            these are the scenarios in conflict.
        work: How much each stage of the method did.
        history: Every iteration, if `history=True` was given.
        y: For a `TwoStageGame`, the second stage. It is like `y0`, with an axis of scenarios.
        admm: The last `admm.State` if the method was `ScenarioADMM`, and otherwise `None`.
    """

    @classmethod
    def initial(
        cls, game: SolvableGame, scenarios: PyTree, x0: PyTree, y0: PyTree = None, **options: Any
    ) -> "Solution":
        """An unsolved solution at `x0`, such as a `scan` needs for its first carry.

        It has the structure of what `solve` returns, and the status `MAX_ITERATIONS`. No solver is
        traced. The `options` are keywords of `solve`. To carry a history, give `history=True` and
        the same `max_iterations` as to `solve`, which sets the history's length.
        """
        weights = options.pop("weights", None)
        reformulation, checked = reformulate(game, scenarios, x0, y0, weights, Options.of(options))
        return reformulation.solution(unsolved(job_for(reformulation, checked)), cls)

    def __getstate__(self) -> dict[str, Any]:
        return state_of(self)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(fields_from(state))

    def __getitem__(self, index: Any) -> "Solution":
        """Some solutions of a batch. The index applies to the axes of `status`, as in NumPy."""
        shape = self.status.shape
        if not shape:
            raise TypeError("index: expected a batch of solutions, such as vmap returns, got one")
        positions = np.arange(math.prod(shape)).reshape(shape)
        # NumPy refuses an index that is out of range, which also ends a loop over the batch.
        is_traced = any(isinstance(part, jax.core.Tracer) for part in jax.tree.leaves(index))
        chosen = (jnp.asarray(positions) if is_traced else positions)[index]

        def pick(leaf: Array) -> Array:
            rows = leaf.reshape(positions.size, *leaf.shape[len(shape) :])
            return (jnp.asarray(rows) if is_traced else rows)[chosen, ...]

        return jax.tree.map(pick, self)

    def __len__(self) -> int:
        if not self.status.shape:
            raise TypeError("len: expected a batch of solutions, such as vmap returns, got one")
        return len(self.status)

    def __bool__(self) -> bool:
        """A solution is always true, whatever its length or status. Ask for `success` instead."""
        return True

    @property
    def status_name(self) -> str | np.ndarray:
        """The name of the `Status`, or for a batch an array of names. Not for use inside `jit`."""
        names = np.array([status.name for status in Status])[np.asarray(self.status)]
        return names if names.ndim else str(names)

    @property
    def binding_scenarios(self) -> Int[Array, " k"]:
        """The indices at which `binding` is true. Not for use inside `jit`."""
        return jnp.asarray(np.flatnonzero(self.binding))

    @property
    def message(self) -> str:
        """The status in words, with its cause and advice. Not for use inside `jit`."""
        status = Status(int(self.status))
        cause = ""
        if status == Status.NONFINITE:
            cause = self._describe_fault()
        elif status == Status.INFEASIBLE and concrete_or_none(self.binding) is not None:
            cause = self._describe_conflict()
        if status in _STUCK:
            cause += self._describe_obstacles()

        blames_subgame = status == Status.INFEASIBLE and self._subgames_with(Status.INFEASIBLE)
        advice = ADVICE[status].replace("scenario", self._row if blames_subgame else self._case)
        stalled_without_admm = status == Status.STALLED and not self.work.full_iterations
        if stalled_without_admm and self.residual > Precision.of(self.residual.dtype).tol:
            advice += FALLBACK
        return f"{status.name}: {cause}{advice}"

    def _describe_obstacles(self) -> str:
        """The subgames that failed, and the functions that may jump, in sentences."""
        words = ""
        if failed := self._subgames_with(Status.STALLED, Status.NONFINITE):
            words += f"In the last iteration, the subgame solver failed in {failed}. "
        if infeasible := self._subgames_with(Status.INFEASIBLE):
            words += f"The solver found no feasible point for the subgame in {infeasible}. "
        if self._jumps:
            words += (
                f"A function or its derivative may jump at the answer: {'; '.join(self._jumps)}. "
                "Write a kink with abs, maximum, minimum or a norm, and smooth a jump. "
            )
        return words

    @property
    def _case(self) -> str:
        """What each entry of `binding` stands for."""
        return "node" if self._row == "node" else "scenario"

    def _describe_conflict(self) -> str:
        """The scenarios, nodes or members that make the game infeasible, in a sentence."""
        if self._row != "node" and (alone := self._subgames_with(Status.INFEASIBLE)):
            return f"The subgame is infeasible by itself in {alone}. "
        conflict = f"{self._case.capitalize()}s in conflict: {_listed(self.binding)}. "
        if self._row == "member":
            return f"A member's own constraints cannot hold, or else: {conflict}"
        return conflict

    def _subgames_with(self, *statuses: Status) -> str:
        """In words, the blocks of ADMM whose last subgames ended so. It is empty if none did."""
        known = None if self.admm is None else concrete_or_none(self.admm.status)
        if known is None:
            return ""
        is_among = np.isin(known, statuses)
        if not is_among.any():
            return ""
        kind = "path" if self._row == "node" else self._row
        return f"{kind}{'s' if is_among.sum() > 1 else ''} {_listed(is_among)}"

    def _describe_fault(self) -> str:
        """Which function was not finite, and where.

        The fault's source counts the user's functions, and after those their derivatives.
        """
        scenario, source = map(int, self._fault)
        if scenario == NO_FAULT:
            return "The arithmetic overflowed; rescale the game or use float64. "
        if source < len(self._functions):
            return f"{self._functions[source]} is NaN or infinite in {self._row} {scenario}. "
        # A solution from the first release may not know which constraint it was.
        name = (*self._functions, "a constraint")[source - len(self._functions)]
        return (
            f"The derivative of {name} is NaN or infinite in {self._row} {scenario}, though its "
            "value is finite. A square root at zero does this, as does the unused branch of a "
            "jnp.where. "
        )

    def _representative_leaf(self) -> Array:
        return self.status

    def _lines(self) -> list[str]:
        work = self.work
        binding = "spread over several processes"
        if concrete_or_none(self.binding) is not None:
            count = f"{np.count_nonzero(self.binding)} of {len(self.binding)} {self._case}s"
            binding = f"{count}: {_listed(self.binding)}".rstrip(": ")
        return [
            f"Solution: {Status.SOLVED.name if self.success else self.message}",
            f"  residual    {float(self.residual):.2e}",
            f"  iterations  {self.iterations} (rounds {work.rounds}, "
            f"ADMM {work.full_iterations}, Newton steps {work.newton_steps})",
            f"  costs       {format_vector(self.costs)}",
            f"  binding     {binding}",
        ]

    def _batch_line(self) -> str:
        return f"Solution batch of shape {self.status.shape}: {tally(np.asarray(self.status))}"


def _listed(flags: Array | np.ndarray) -> str:
    """The first few indices at which a flag is set."""
    index = np.flatnonzero(flags).tolist()
    listed = ", ".join(map(str, index[:_MOST_LISTED]))
    return f"{listed}, ..." if len(index) > _MOST_LISTED else listed


def warn_on_failure(solution: Solution, expected: Status = Status.SOLVED) -> None:
    """Issue a `SolveWarning` at the user's call, if the status is an unexpected failure."""
    status = concrete_or_none(solution.status)
    if status is not None and status not in (Status.SOLVED, expected):
        warn_at_caller(solution.message, SolveWarning)


def constraint_multipliers(solution: Solution) -> Float[Array, "S m"]:
    """The multipliers of all constraints, in the order in which a `Model` stacks them."""
    multipliers = solution.multipliers
    in_order = (multipliers.constraints, multipliers.equalities, multipliers.player_constraints)
    return flatten(in_order, solution.residual.dtype, solution.binding.shape)
