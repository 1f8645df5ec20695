"""The campaign of tests/campaign at full size, on seeds that the tests never use."""

import collections

from tests.campaign import trials

_FIRST_SEED = 3 * 10**9


def family(name, precision, problems):
    """The outcomes of so many problems of one family. Half of them start from a nearby answer."""
    middle, end = _FIRST_SEED + problems // 2, _FIRST_SEED + problems
    cold = trials.run(name, precision, False, range(_FIRST_SEED, middle))
    warm = trials.run(name, precision, True, range(middle, end))
    outcomes = collections.Counter(trial.outcome for trial in cold + warm)
    return {
        "outcome": "ok",
        "outcomes": outcomes,
        "false": sum(outcomes[verdict] for verdict in trials.FALSE_VERDICTS),
        "failed": [trial for trial in cold + warm if trial.outcome != trials.RIGHT],
    }
