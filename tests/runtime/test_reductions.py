"""Reductions in one pass, against NumPy."""

import jax
import numpy as np
import pytest

from sgadmm_jax._runtime.reductions import maxima_and_sums


@pytest.mark.parametrize("size", [0, 1, 5, 100])
def test_they_are_numpy_s_at_every_size(size):
    def found(a):
        return [
            *maxima_and_sums([a], least=1),
            *maxima_and_sums([], [a]),
            *maxima_and_sums([a, -a], [a], least=-np.inf),
        ]

    wave = np.sin(np.arange(size) + 4.0)
    for a in (wave, 3 * wave, 0 * wave, np.where(np.arange(size) == size // 2, np.nan, wave)):
        extremes = a.max(initial=-np.inf), (-a).max(initial=-np.inf)
        wanted = [a.max(initial=1), a.sum(), *extremes, a.sum()]
        np.testing.assert_allclose(jax.jit(found)(a), wanted, atol=1e-13)
