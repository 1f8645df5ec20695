"""Cases that switch off one of a round's economies, which have no public setting."""

from unittest import mock

import jax

from sgadmm_jax._loop import formulations
from sgadmm_jax._screening import cost_sample, sample_size, working_set

from .speed import ours


def _spoilt_centres(problem):
    """Made-up scenarios that are not finite are ignored."""
    return jax.tree.map(lambda a: a * float("nan"), cost_sample.mean_scenarios(problem))


_PATCHES = {
    "cost sample": mock.patch.multiple(sample_size, _LEAST_SCENARIOS=10**9, _MOST_SCENARIOS=10**9),
    "control variate": mock.patch.object(formulations, "mean_scenarios", _spoilt_centres),
    "choice of rows": mock.patch.object(working_set, "_SELECTION_GAIN", 10**9),
}


def without(economy, **race):
    with _PATCHES[economy]:
        return ours(**race)
