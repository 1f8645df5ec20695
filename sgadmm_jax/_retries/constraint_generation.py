"""The retry rule for an aggregative game with many scenarios: add the constraints that it violates.

In an aggregative game, many *members* share constraints on the total of their decisions, which has
d entries. Each *attempt*, or run of the solver's loop, imposes those of only k of the S scenarios:
the *working set*. If its answer violates any other, the half of the working set with the largest
multipliers stays, and the most violated scenarios take the other places. That is an *exchange*. One
scenario is *tighter* than another if it is more violated, or nearer to being so.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .._loop.inputs import Attempt
from .._problem.start import Start
from .._reformulate.member_blocks import dealt_positions
from .._results.result import Result
from .._results.status import Status
from .._runtime.mesh import from_first_device
from .._runtime.precision import Precision
from .._runtime.scalars import Count, Scalar
from .._screening.ranking import tightest, tightness
from .job import Job
from .rule import Proposal, Rule, Situation, has_status, with_status, without_claim

_MOST_EXCHANGES = 20


class AddSharedConstraints(Rule):
    """Bring violated scenarios into the working set. Its note counts the exchanges so far."""

    def __init__(self, job: Job) -> None:
        super().__init__(job)
        members = job.problem.model.structure.members
        assert job.shared_constraints is not None and members is not None
        self.all_constraints = job.shared_constraints.problem
        self.members = members

    @staticmethod
    def applies_to(job: Job) -> bool:
        return job.shared_constraints is not None

    def begin(self, attempt: Attempt) -> tuple[Attempt, Count]:
        """The first attempt, whose working set has the scenarios that are tightest at its start."""
        assert isinstance(attempt.start, Start)
        working = tightest(
            self.all_constraints, self._total(attempt.start), self.members.num_scenarios
        )
        return attempt._replace(
            working_scenarios=from_first_device(working, self.problem.axes)
        ), jnp.int32(0)

    def complete(self, latest: Result) -> Result:
        """The attempt's result, with a residual that counts the scenarios that were left out."""
        _, worst_omitted = self._violations(latest)
        residual = jnp.maximum(latest.best.residual, worst_omitted)
        return latest._replace(best=latest.best._replace(residual=residual))

    def review(self, note: Count, situation: Situation) -> Proposal:
        """Propose an exchange if the answer violates a scenario outside the working set.

        Such an answer is no solution, and any later point beats it. An attempt that diverged is
        treated alike, since it may lack only the constraints that would hold it.
        """
        total = situation.total
        start, working = self.start_at(total), total.best.working_scenarios
        assert working is not None
        violation, worst_omitted = self._violations(total)
        is_solved = has_status(total, Status.SOLVED)
        falls_short = worst_omitted > situation.default.tol
        falls_short &= is_solved | has_status(total, Status.DIVERGED)

        total = with_status(total, Status.MAX_ITERATIONS, where=falls_short & is_solved)
        attempt = situation.default._replace(
            start=Start.of(
                x=start.x, y=start.y, multipliers=jnp.where(is_solved, start.multipliers, 0)
            ),
            is_warm=jnp.array(True),
            working_scenarios=exchange(working, self._loads(total), violation),
        )
        return Proposal(
            is_made=falls_short & (note < _MOST_EXCHANGES),
            attempt=attempt,
            note=note + 1,
            total=without_claim(total, where=falls_short),
        )

    def _violations(self, result: Result) -> tuple[Float[Array, " S"], Scalar]:
        """Each scenario's scaled violation at a result, and the worst outside its working set."""
        in_default_tols = tightness(self.all_constraints, self._total(self.start_at(result)))
        violation = from_first_device(
            Precision.of(self.problem.dtype).tol * in_default_tols, self.problem.axes
        )
        return violation, violation.at[result.best.working_scenarios].set(0).max()

    def _total(self, start: Start) -> Float[Array, " d"]:
        """The sum of the members' decisions. The first stage has the price, and then their mean."""
        size = self.members.decision_size
        return self.members.num_members * start.x[size : 2 * size]

    def _loads(self, result: Result) -> Float[Array, " k"]:
        """For each place of the working set, the sum of its scenario's multipliers.

        The working set is dealt out to the members like cards, one scenario to each in a *turn*. A
        scenario may be dealt more than once, so its multipliers are gathered from all members.
        """
        scenarios, members = self.problem.scenarios, self.members
        slots = dealt_positions(
            scenarios.original_index,
            num_members=members.num_members,
            working_size=members.num_scenarios,
        )
        (shared, *_), *_ = result.best.answer.values.constraints.arrays
        by_turn = sum(leaf.reshape(*slots.shape, -1).sum(2) for leaf in jax.tree.leaves(shared))
        loads = jnp.zeros(members.num_scenarios, self.problem.dtype).at[slots].add(by_turn)
        return scenarios.sum(loads[None])


def exchange(
    working: Int[Array, " k"], loads: Float[Array, " k"], violation: Float[Array, " S"]
) -> Int[Array, " k"]:
    """The next working set. Scenarios that stay keep their places, and so their multipliers.

    Half stay: those with the largest `loads`, and among equal loads the tightest. The other places
    go to the tightest of all the rest.
    """
    by_claim = jnp.lexsort((-violation[working], -loads))
    staying, leaving = jnp.split(by_claim, [len(working) // 2])
    _, newcomers = jax.lax.top_k(violation.at[working[staying]].set(-jnp.inf), len(leaving))
    return working.at[leaving].set(newcomers)
