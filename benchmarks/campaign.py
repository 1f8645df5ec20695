"""The case that runs tests/campaign at full size, on seeds that the tests never use.

The campaign draws random problems whose status, answer and derivative are known from NumPy.
"""

import collections

from tests.campaign import trials

_FIRST_SEED = 3 * 10**9


def family(name, precision, problems):
    """Count the outcomes of so many problems of one family, and list those that were not right."""
    results = cold_and_warm_trials(name, precision, _FIRST_SEED, problems)
    outcomes = collections.Counter(trial.outcome for trial in results)
    return {
        "outcome": "ok",
        "outcomes": outcomes,
        "false": sum(outcomes[verdict] for verdict in trials.FALSE_VERDICTS),
        "failed": [trial for trial in results if trial.outcome != trials.RIGHT],
    }


def cold_and_warm_trials(name, precision, first_seed, problems):
    """A `Trial` for each of so many seeds. The second half start from a nearby problem's answer."""
    middle = first_seed + problems // 2
    cold = trials.run(name, precision, warm=False, seeds=range(first_seed, middle))
    warm = trials.run(name, precision, warm=True, seeds=range(middle, first_seed + problems))
    return cold + warm
