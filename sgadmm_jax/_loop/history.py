"""Record the iterations of a run, for `solve(..., history=True)`.

While the loop runs, the history is one table with a row for each iteration. A row has the user's x,
the residual, and five numbers that only ADMM over all scenarios fills in: its primal, dual and
consensus residuals, and the two terms of its Lyapunov function. Rows that are not written are NaN.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._problem.formulation import Formulation
from .._results.fields import History
from .._runtime.scalars import Count
from .findings import Findings
from .state import Iterate, State

Table = Float[Array, "length columns"]

_ADMM_COLUMNS = 5


def empty_table(formulation: Formulation, length: int) -> Table | None:
    """A table with no row written, or `None` if the length is zero."""
    if length == 0:
        return None
    columns = formulation.history_layout.size + 1 + _ADMM_COLUMNS
    return jnp.full((length, columns), jnp.nan, formulation.problem.dtype)


def record(
    formulation: Formulation,
    iterate: Iterate,
    findings: Findings,
    state: State,
    admm_entries: Float[Array, "5"] | None,
) -> Table | None:
    """The state's table with this turn's point, if all scenarios were visited there."""
    table, iteration = state.history, state.progress.counts.iterations
    if table is None:
        return None
    if admm_entries is None:
        admm_entries = jnp.full(_ADMM_COLUMNS, jnp.nan, table.dtype)
    x = formulation.decisions_for_history(iterate.linearisation.point)
    row = jnp.concatenate([x, findings.residual[None], admm_entries])
    return table.at[iteration].set(jnp.where(iterate.evaluation.is_complete, row, table[iteration]))


def history_of(formulation: Formulation, table: Table | None, iterations: Count) -> History | None:
    """The table as users see it. Where one turn took several iterations, its row is repeated."""
    if table is None:
        return None
    index, layout = jnp.arange(len(table), dtype=jnp.int32), formulation.history_layout
    last_written = jax.lax.cummax(jnp.where(jnp.isnan(table).all(1), 0, index))
    table = table[jnp.where(index <= iterations, last_written, index)]
    residual, primal, dual, consensus, lyapunov_primal, lyapunov_dual = table[:, layout.size :].T
    return History(
        x=layout.unflatten(table[:, : layout.size]),
        residual=residual,
        primal_residual=primal,
        dual_residual=dual,
        consensus_residual=consensus,
        lyapunov_primal=lyapunov_primal,
        lyapunov_dual=lyapunov_dual,
    )
