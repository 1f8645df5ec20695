"""The case that switches off one of a round's *economies*, to measure what it saves.

A round of screening takes three shortcuts. None has a public setting, so each is switched off by
patching a private name of the package.

    cost sample       The working game has the costs of a few scenarios, and not of all.
    control variate   That sample is corrected with the costs at two averaged scenarios.
    choice of rows    The working game has only the likeliest constraints of its scenarios.
"""

from unittest import mock

import jax

from sgadmm_jax._loop import formulations
from sgadmm_jax._screening import cost_sample, sample_size, working_set

from .speed import ours

_HUGE = 10**9  # More than any game here has of scenarios or constraints.


def _nan_mean_scenarios(problem):
    """Averaged scenarios that are not finite, which the solver therefore ignores."""
    return jax.tree.map(lambda a: a * float("nan"), cost_sample.mean_scenarios(problem))


_PATCHES = {
    "cost sample": mock.patch.multiple(sample_size, _LEAST_SCENARIOS=_HUGE, _MOST_SCENARIOS=_HUGE),
    "control variate": mock.patch.object(formulations, "mean_scenarios", _nan_mean_scenarios),
    "choice of rows": mock.patch.object(working_set, "_SELECTION_GAIN", _HUGE),
}


def without(economy, **arguments):
    """The record of `speed.ours` for these arguments, with one economy switched off."""
    with _PATCHES[economy]:
        return ours(**arguments)
