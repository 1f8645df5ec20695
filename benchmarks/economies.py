"""Cases that switch off one of a round's economies, which have no public setting."""

from unittest import mock

import jax

from sgadmm_jax._loop import formulations
from sgadmm_jax._screening import sample, screening

from .speed import ours


def _spoilt_centres(problem):
    """Made-up scenarios that are not finite are ignored."""
    return jax.tree.map(lambda a: a * float("nan"), sample.mean_scenarios(problem))


_PATCHES = {
    "cost sample": mock.patch.multiple(sample, _LEAST=10**9, _MOST=10**9),
    "control variate": mock.patch.object(formulations, "centres", _spoilt_centres),
    "choice of rows": mock.patch.object(screening, "_ROOM_FOR_ROWS", 10**9),
}


def without(economy, **race):
    with _PATCHES[economy]:
        return ours(**race)
