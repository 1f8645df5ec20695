"""Arithmetic that may pass 32 bits is found inside loops, branches and custom derivatives."""

import jax
import numpy as np
import pytest

from sgadmm_jax._tracing.integers import IntegerInput, overflowing_inputs
from sgadmm_jax._tracing.reader import Reader


@jax.custom_jvp
def custom_square(n):
    return n * n


custom_square.defjvp(lambda primals, tangents: (custom_square(*primals), tangents[0]))

# Each fits into 32 bits if n is 100, and does not if n is 100,000.
CASES = {
    "product": lambda n: n * n,
    "scan": lambda n: jax.lax.scan(lambda total, _: (total + n, None), n, length=10**5)[0],
    "while": lambda n: jax.lax.while_loop(lambda m: m < 5, lambda m: m * n, n),
    "cond": lambda n: jax.lax.cond(n > 0, lambda: n * n, lambda: n),
    "custom derivative": custom_square,
}


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize(
    ("watched", "magnitude", "expected"), [("n", 100, []), ("n", 10**5, ["n"]), (None, 10**5, [])]
)
def test_only_large_watched_inputs_overflow(name, watched, magnitude, expected):
    reader = Reader()
    graph = reader.read(jax.make_jaxpr(CASES[name])(np.int32(1)))
    inputs = [IntegerInput(name=watched, magnitude=magnitude, size=1)]
    assert overflowing_inputs(graph, reader.numbers, inputs) == expected
