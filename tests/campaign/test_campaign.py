"""A seeded slice of the campaign. The benchmark suite `campaign` runs it at full size."""

import pytest

from . import trials

_SEEDS = range(30)
# `make test` has time to compile only these. Together they have each kind of block structure.
_QUICK = [("curved dense game", "float32"), ("affine tree", "float32"), ("affine crowd", "float64")]


def cases():
    """Every family in float32, where faults show first. Cold and warm starts take turns."""
    yield from (pytest.param(name, precision, False) for name, precision in _QUICK)
    for number, name in enumerate(trials.FAMILIES):
        is_warm = number % 2 == 0 or (name, "float32") in _QUICK
        yield pytest.param(name, "float32", is_warm, marks=pytest.mark.slow)


@pytest.mark.parametrize(("name", "precision", "warm"), list(cases()))
def test_no_verdict_is_false_and_few_problems_are_refused(name, precision, warm):
    results = trials.run(name, precision, warm, _SEEDS)
    assert [trial for trial in results if trial.outcome in trials.FALSE_VERDICTS] == []
    # Float32 cannot hold the multipliers of a reservoir that guards against impossible droughts.
    is_in_range = [name != "reservoir" or "impossible" not in trial.traits for trial in results]
    refused = [
        trial
        for trial, in_range in zip(results, is_in_range, strict=True)
        if in_range and trial.outcome != trials.RIGHT
    ]
    assert len(refused) <= 2, refused


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "warm", "seeds"),
    [
        # All scenarios repeat a first-stage equality, whose multipliers can cancel each other.
        ("curved two stages", True, [100000153, 100000236, 100000292]),
        # One player's curvatures span twelve orders of magnitude, and yet none is flat.
        ("affine dense game", False, [100000025, 100000071]),
    ],
)
def test_large_terms_elsewhere_hide_no_error_in_float32(name, warm, seeds):
    outcomes = [trial.outcome for trial in trials.run(name, "float32", warm, seeds)]
    assert outcomes == [trials.RIGHT] * len(seeds)


@pytest.mark.slow
def test_a_member_that_needs_a_million_times_its_start_is_not_called_infeasible():
    seeds = [1000000009, 1000000033, 1000000044, 1000000126]
    outcomes = [trial.outcome for trial in trials.run("curved crowd", "float32", False, seeds)]
    assert outcomes == [trials.RIGHT] * len(seeds)
