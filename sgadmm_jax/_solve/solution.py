"""What a user gets back."""

import dataclasses
from typing import Any, TypeVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._admm.history import History
from .._problem.layout import flatten
from .._problem.survey import NOWHERE, Fault
from .._runtime.arrays import concrete
from .._runtime.precision import Precision
from .._runtime.summary import Summary, numbers
from .._runtime.warn import warn_at_caller
from .status import ADVICE, FALLBACK, SolveWarning, Status

T = TypeVar("T")

_STUCK = (Status.NONFINITE, Status.STALLED, Status.MAX_ITERATIONS, Status.TIME_LIMIT)


def assembled(cls: type[T], *fields: Any) -> T:
    """A module from all its fields, as JAX unflattens one. Equinox's checks would slow a solve."""
    module = object.__new__(cls)
    vars(module).update(zip(cls.__dataclass_fields__, fields, strict=True))  # type: ignore[attr-defined]
    return module


class Work(Summary):
    """How much each stage did.

    Attributes:
        passes: Evaluations of every scenario's pseudogradient and constraints.
        rounds: Solves of the working set.
        working_iterations: ADMM iterations within those, if the polish is off.
        full_iterations: ADMM iterations over all scenarios.
        newton_steps: Newton steps, counting a batch of subgames by its slowest.
    """

    passes: Int[Array, ""]
    rounds: Int[Array, ""]
    working_iterations: Int[Array, ""]
    full_iterations: Int[Array, ""]
    newton_steps: Int[Array, ""]

    def _key(self) -> Array:
        return self.passes

    def _lines(self) -> list[str]:
        counts = (f"{field.name}={getattr(self, field.name)}" for field in dataclasses.fields(self))
        return [f"Work({', '.join(counts)})"]


class Multipliers(eqx.Module):
    """The multipliers of the game with mean costs, named after the arguments of `Game`.

    Those of a constraint are shaped like its output, behind a leading axis of scenarios unless
    the game is deterministic. Those of the bounds are shaped like `x`, or like `y`.
    """

    constraints: PyTree
    equalities: PyTree
    player_constraints: tuple[PyTree, ...]
    lower: PyTree
    upper: PyTree
    recourse_lower: PyTree = None
    recourse_upper: PyTree = None


class Solution(Summary):
    """The result of `solve`: a pytree, which prints as a short summary.

    To keep one, pickle it. Every later release can load the pickle.

    Attributes:
        x: The decisions, like `x0`, behind a leading axis of any nodes or members. After a failure,
            the best iterate at which all was finite.
        status: Compares equal to a `Status`.
        residual: The KKT residual of the whole game at `x`.
        iterations: Rounds on the working set, plus ADMM iterations over all scenarios.
        costs: Each player's mean cost.
        multipliers: See `Multipliers`.
        binding: Whether each scenario has a nonzero multiplier. If the status is `INFEASIBLE`,
            these are the scenarios in conflict.
        work: How much each stage of the method did.
        history: Every iteration, if `history=True` was given.
        y: For a `TwoStageGame`, the second stage: like `y0`, behind a leading axis of scenarios.
    """

    x: Any
    status: Int[Array, ""]
    residual: Float[Array, ""]
    iterations: Int[Array, ""]
    costs: Float[Array, " players"]
    multipliers: Multipliers
    binding: Bool[Array, " S"]
    work: Work
    history: History | None
    _fault: Fault
    _functions: tuple[str, ...] = eqx.field(static=True)
    y: Any = None
    _hidden: Any = None
    _jumps: tuple[str, ...] = eqx.field(static=True, default=())
    _sampled: bool = eqx.field(static=True, default=True)
    _row: str = eqx.field(static=True, default="scenario")

    @classmethod
    def initial(cls, game: Any, scenarios: Any, x0: Any, y0: Any = None) -> "Solution":
        """An unsolved solution at `x0`, such as a `scan` needs for its first carry.

        It has the structure of what `solve` returns with no history, and the status
        `MAX_ITERATIONS`. No solver is traced.
        """
        from .solve import Options, quietly  # They need this module.

        return quietly(game, scenarios, x0, y0, None, Options(unsolved=True))

    def __getstate__(self) -> dict[str, Any]:
        from .._storage.format import state_of  # It needs this module.

        return state_of(self)

    def __setstate__(self, state: dict[str, Any]) -> None:
        from .._storage.format import fields_from  # It needs this module.

        vars(self).update(fields_from(state))

    @property
    def success(self) -> Bool[Array, ""]:
        """Whether the KKT residual over all scenarios is within tolerance."""
        return self.status == Status.SOLVED.value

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
        elif status == Status.INFEASIBLE and concrete(self.binding) is not None:
            cause = f"{self._case.capitalize()}s in conflict: {self._list_binding()}. "
            if self._row == "member":
                cause = f"A member's own constraints cannot hold, or else: {cause}"
        if status in _STUCK and self._jumps:
            cause += (
                f"A function or its slope may jump at the answer: {'; '.join(self._jumps)}. Write "
                "a kink with abs, maximum, minimum or a norm, and smooth a jump. "
            )
        untried = status == Status.STALLED and not self.work.full_iterations
        worth = untried and self.residual > Precision.of(self.residual.dtype).tol
        advice = ADVICE[status].replace("scenario", self._case)
        return f"{status.name}: {cause}{advice}{FALLBACK if worth else ''}"

    @property
    def _case(self) -> str:
        """What each entry of `binding` stands for."""
        return "node" if self._row == "node" else "scenario"

    def _describe_fault(self) -> str:
        scenario, source = map(int, self._fault)
        if scenario == NOWHERE:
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

    def _list_binding(self) -> str:
        index = np.flatnonzero(self.binding).tolist()
        return ", ".join(map(str, index[:12])) + (", ..." if len(index) > 12 else "")

    def _key(self) -> Array:
        return self.status

    def _lines(self) -> list[str]:
        work = self.work
        binding = "spread over several processes"
        if concrete(self.binding) is not None:
            count = f"{np.count_nonzero(self.binding)} of {len(self.binding)} {self._case}s"
            binding = f"{count}: {self._list_binding()}".rstrip(": ")
        return [
            f"Solution: {Status.SOLVED.name if self.success else self.message}",
            f"  residual    {float(self.residual):.2e}",
            f"  iterations  {self.iterations} ({work.rounds} on the working set, "
            f"{work.full_iterations} over all scenarios, {work.newton_steps} Newton steps)",
            f"  costs       {numbers(self.costs)}",
            f"  binding     {binding}",
        ]

    def _batch_line(self) -> str:
        codes, counts = np.unique(self.status, return_counts=True)
        tally = ", ".join(f"{k} {Status(c).name}" for c, k in zip(codes, counts, strict=True))
        return f"Solution batch of shape {self.status.shape}: {tally}"


def warn_on_failure(solution: Solution, expected: Status = Status.SOLVED) -> None:
    """Issue a `SolveWarning` at the user's call, if the status is an unexpected failure."""
    status = concrete(solution.status)
    if status is not None and status not in (Status.SOLVED, expected):
        warn_at_caller(solution.message, SolveWarning)


def row_multipliers(solution: Solution) -> Float[Array, "S m"]:
    """The multipliers of all rows, in the order in which a `Model` stacks them."""
    own = solution.multipliers
    rows = (own.constraints, own.equalities, own.player_constraints)
    return flatten(rows, solution.residual.dtype, solution.binding.shape)
