"""Build the scalars that steer the loop, with defaults for an ordinary turn.

The tests of the loop's pure functions call `findings` and `progress`, and name only the fields that
differ from those defaults.
"""

import jax
import jax.numpy as jnp

from sgadmm_jax._loop.findings import Findings
from sgadmm_jax._loop.progress import Progress
from sgadmm_jax._newton.search import Outcome
from sgadmm_jax._results.status import RUNNING

TOL = 1e-8
# Changes to `findings`: a point that passes the stopping test, and one that is not finite.
PASSES = {"is_solved": True, "is_feasible": True, "residual": TOL / 10, "violation": 0.0}
NOT_FINITE = {"is_finite": False, "is_sound": False, "residual": float("nan")}


def findings(**changes):
    """A round has converged at a sound point, which is far from the answer."""
    fields = dict.fromkeys(Findings._fields, False)
    fields |= {"opens_round": True, "outcome": Outcome.CONVERGED, "residual": 0.5, "violation": 0.5}
    fields |= {"is_finite": True, "is_sound": True, "is_sharp": True}
    return jax.tree.map(jnp.asarray, Findings(**fields | changes))


def progress(*, iterations=5, steps_along_ray=0, stall=None, **changes):
    """Five of a hundred iterations are done, and the last one halved the residual to 0.5."""
    first = Progress.first(status=RUNNING, limit=100, dtype=float)
    fields = {
        "best_residual": 0.5,
        "best_merit": 0.5,
        "counts": first.counts._replace(iterations=iterations),
        "stall": first.stall._replace(**{"reference": 0.5, "since": 5} | (stall or {})),
        "growth": first.growth._replace(steps_along_ray=steps_along_ray),
    }
    return jax.tree.map(jnp.asarray, first._replace(**fields | changes))
