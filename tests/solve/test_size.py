"""Input past `size_limit` is refused with a remedy. None of these would fit in memory."""

import jax
import numpy as np
import pytest

import sgadmm_jax as sg

KEY = jax.random.key(0)
DENSE = sg.Game([lambda x, _: x[0] @ x[0] + x[0].sum() ** 2])
PAIRS = sg.Game([lambda x, _: ((x[0][:, None] - x[0][None]) ** 2).sum()])
SMALL = sg.Game([lambda x, t: ((x[0] - t) ** 2).sum()])
MANY_ROWS = sg.Game([lambda x, _: x[0] ** 2], lambda x, t: x[0] * np.arange(1e5) - t)
TWO_STAGES = sg.TwoStageGame([lambda x, y, t: x[0] ** 2 + (y[0].sum() - t) ** 2])
ON_TREE = sg.MultistageGame([lambda previous, x, t: (x[0] - previous[0] - t).sum() ** 2], (0.0,))


def crowd(members, variables, **bounds):
    def cost(own, total, wish, _):
        return ((own - wish) ** 2).sum() + own @ total / members

    return sg.solve(sg.AggregativeGame(cost, np.ones(members), **bounds), None, np.zeros(variables))


def binary_tree(stages):
    return sg.ScenarioTree.from_stages([np.ones(1)] + [np.ones(2)] * stages)


def sampler(key, count):
    assert count <= 2000, "A vast sample must be refused before it is drawn."
    return jax.random.normal(key, (count,))


CALLS = {
    "a dense Hessian": lambda: sg.solve(DENSE, None, (np.zeros(30_000),)),
    "all pairs": lambda: sg.solve(PAIRS, None, (np.zeros(30_000),)),
    "multipliers": lambda: sg.solve(MANY_ROWS, np.ones(10**6), (0.0,)),
    "copies": lambda: sg.solve(
        SMALL, np.ones(10**7), (np.zeros(500),), method=sg.ScenarioADMM.paper()
    ),
    "second stages": lambda: sg.solve(TWO_STAGES, np.ones(10**7), (0.0,), y0=(np.zeros(50),)),
    "a sparse crowd": lambda: crowd(10_000, 1000, lower=0.0),
    "members' bounds": lambda: crowd(10**6, 10**5, upper=np.ones((10**6, 1))),
    "large nodes": lambda: sg.solve(ON_TREE, binary_tree(10), (np.zeros(3000),)),
    "many nodes": lambda: binary_tree(40),
    "counts": lambda: sg.study(SMALL, sampler, (0.0,), counts=(10, 10**10), key=KEY),
    "fresh": lambda: sg.study(SMALL, sampler, (0.0,), fresh=10**10, key=KEY),
    "repeats": lambda: sg.study(SMALL, sampler, (0.0,), repeats=10**10, key=KEY),
    "a study's solves": lambda: sg.study(
        TWO_STAGES, sampler, (0.0,), counts=(10, 10**8), key=KEY, y0=(np.zeros(50),)
    ),
    "a certificate": lambda: sg.certify(SMALL, sampler, (0.0,), key=KEY, epsilon=1e-9, beta=1e-6),
}


@pytest.mark.parametrize("name", CALLS)
def test_oversized_input_is_refused_with_a_remedy(name):
    with pytest.raises(ValueError, match=r"^size_limit: expected .*, or raise size_limit"):
        CALLS[name]()


def test_the_limit_on_a_tree_can_be_set():
    stages = [np.ones(1), np.ones(2)]
    assert len(sg.ScenarioTree.from_stages(stages, size_limit=30).parents) == 3
    with pytest.raises(ValueError, match="size_limit"):
        sg.ScenarioTree.from_stages(stages, size_limit=29)
