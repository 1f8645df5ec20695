"""Cases that switch off one of a round's economies, which have no public setting."""

from unittest import mock

import jax.numpy as jnp

from sgadmm_jax._polish import sample, screening

from .speed import ours

_PATCHES = {
    "cost sample": mock.patch.multiple(sample, _LEAST=10**9, _MOST=10**9),
    "control variate": mock.patch.object(sample.Sample, "may_control", lambda *_: jnp.array(False)),
    "choice of rows": mock.patch.object(screening, "_ROOM_FOR_ROWS", 10**9),
}


def without(economy, **race):
    with _PATCHES[economy]:
        return ours(**race)
