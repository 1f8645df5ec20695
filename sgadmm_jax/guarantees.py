"""How many scenarios a game needs, and what they guarantee.

Plain Python numbers go in and come out, computed in float64 whatever JAX's precision.
docs/guarantees.md says what each bound covers.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np
from scipy import special

from ._model.scalars import positive_number, probability, whole_number

__all__ = [
    "feasibility_failure",
    "linear_rate",
    "objective_failure",
    "risk_bound",
    "risk_interval",
    "scenarios_needed",
    "suggested_penalty",
    "total_failure",
]


def feasibility_failure(
    S: int, *, variables: int | Sequence[int], epsilon: float, discarded: int = 0
) -> float:
    """A bound on the chance of drawing S scenarios whose equilibrium has a risk above `epsilon`.

    Args:
        S: The number of scenarios.
        variables: The number of decision variables of all players (Proposition 1). If each
            player's constraints involve only its own decision, a list of the players' sizes
            (Proposition 2); `epsilon` then bounds each player's own risk.
        epsilon: The probability of violation to stay within.
        discarded: Scenarios that were dropped and end up violated (Campi and Garatti's bound).
    """
    count, risk = whole_number(S, "S"), probability(epsilon, "epsilon")
    dropped = whole_number(discarded, "discarded", least=0)
    if dropped >= count:
        raise ValueError(f"discarded: expected fewer than S = {count}, got {dropped}")
    logs = [
        _log_choose(dropped + n - 1, dropped) + _log_binomial_cdf(dropped + n - 1, count, risk)
        for n in _sizes(variables)
    ]
    return math.exp(min(special.logsumexp(logs), 0))


def objective_failure(S: int, *, players: int, accuracy: float, cost_bound: float) -> float:
    """A bound on the chance that a mean cost at one fixed x is off by more than `accuracy`.

    `cost_bound` (D) bounds the absolute value of every cost.
    """
    count, players = whole_number(S, "S"), whole_number(players, "players")
    ratio = positive_number(accuracy, "accuracy") / positive_number(cost_bound, "cost_bound")
    return min(1.0, 2 * players * math.exp(-count * ratio * ratio / 4))


def total_failure(
    S: int,
    *,
    variables: int | Sequence[int],
    epsilon: float,
    players: int,
    accuracy: float,
    cost_bound: float,
) -> float:
    """The delta of Propositions 1 and 2: `feasibility_failure` plus `objective_failure`."""
    feasibility = feasibility_failure(S, variables=variables, epsilon=epsilon)
    objective = objective_failure(S, players=players, accuracy=accuracy, cost_bound=cost_bound)
    return min(1.0, feasibility + objective)


def scenarios_needed(
    *,
    beta: float,
    variables: int | Sequence[int] | None = None,
    epsilon: float | None = None,
    discarded: int = 0,
    players: int | None = None,
    accuracy: float | None = None,
    cost_bound: float | None = None,
) -> int:
    """The least S at which the chance of failure is at most `beta`.

    Give the arguments of `feasibility_failure`, of `objective_failure`, or of both for their sum.
    """
    beta, least = probability(beta, "beta"), whole_number(discarded, "discarded", least=0) + 1
    terms: list[tuple[Callable[..., float], dict]] = []
    cost_arguments = {"players": players, "accuracy": accuracy, "cost_bound": cost_bound}
    if any(value is not None for value in cost_arguments.values()):
        terms.append((objective_failure, cost_arguments))
    if not terms or variables is not None or epsilon is not None:
        risk_arguments = {"variables": variables, "epsilon": epsilon, "discarded": discarded}
        terms.append((feasibility_failure, risk_arguments))

    def enough(count: int) -> bool:
        return count >= least and sum(term(count, **given) for term, given in terms) <= beta

    low, high = 0, least
    while not enough(high):
        low, high = high, 2 * high
        if high > 2**62:
            raise ValueError("epsilon or accuracy: expected one that 2**62 scenarios can reach")
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (low, middle) if enough(middle) else (middle, high)
    return high


def risk_bound(S: int, *, variables: int | Sequence[int], beta: float, discarded: int = 0) -> float:
    """The least `epsilon` whose `feasibility_failure` is at most `beta`."""
    beta = probability(beta, "beta")
    return _edge(
        lambda e: (
            feasibility_failure(S, variables=variables, epsilon=e, discarded=discarded) > beta
        ),
        inside=0.0,
        outside=1.0,
    )


def risk_interval(S: int, *, support: int, beta: float) -> tuple[float, float]:
    """Garatti and Campi's interval for the risk of a solution with `support` support scenarios.

    It holds with confidence `1 - beta`. The lower end needs a nondegenerate problem.
    """
    count, k = whole_number(S, "S"), whole_number(support, "support", least=0)
    beta = probability(beta, "beta")
    if k > count:
        raise ValueError(f"support: expected at most S = {count}, got {k}")

    def tail(trials: int, risk: float) -> float:
        return special.betainc(k + 1, trials - k, risk) if trials > k else 0.0

    def within(risk: float) -> bool:
        # With t = 1 - risk, each sum in their equation is a binomial tail over risk^(k + 1).
        sums = tail(count, risk) / 2 + (tail(4 * count + 1, risk) - tail(count + 1, risk)) / 6
        weight = math.log(risk) + _log_binomial_pmf(k, count, risk)
        return sums > 0 and math.log(beta / count) + math.log(sums) < weight

    high = 1.0 if k == count else _edge(within, inside=k / count, outside=1.0)
    # At a risk of zero the sums are binomial coefficients.
    at_zero = special.logsumexp(
        [_log_choose(trials, k + 1) for trials in (count, 4 * count + 1, count + 1)],
        b=[1 / 2, 1 / 6, -1 / 6],
    )
    if math.log(beta / count) + at_zero <= _log_choose(count, k):
        return 0.0, high
    return _edge(within, inside=k / count, outside=0.0), high


def suggested_penalty(S: int, *, monotonicity: float, lipschitz: float) -> float:
    """The `rho` for `ScenarioADMM.paper` with the best `linear_rate`: sqrt(mL) / S.

    `monotonicity` (m) and `lipschitz` (L) are those of one scenario's pseudogradient, as
    `diagnose` estimates them. The factor 1/S comes from the f/S in each subgame.
    """
    m, bound = (
        positive_number(monotonicity, "monotonicity"),
        positive_number(lipschitz, "lipschitz"),
    )
    if bound < m:
        raise ValueError(f"lipschitz: expected at least monotonicity = {m}, got {bound}")
    return math.sqrt(m) * math.sqrt(bound) / whole_number(S, "S")


def linear_rate(
    S: int, *, monotonicity: float, lipschitz: float, rho: float | None = None
) -> float:
    """Theorem 2's factor by which V(k) falls in an iteration in which no constraint binds.

    It holds for potential games only. `rho` defaults to `suggested_penalty`.
    """
    best = suggested_penalty(S, monotonicity=monotonicity, lipschitz=lipschitz)
    ratio = 1.0 if rho is None else positive_number(rho, "rho") / best
    return 1 - math.sqrt(float(monotonicity) / float(lipschitz)) / (2 * max(ratio, 1 / ratio))


def _sizes(variables: int | Sequence[int]) -> list[int]:
    sizes = variables if isinstance(variables, list | tuple) and variables else [variables]
    return [whole_number(size, "variables") for size in sizes]


def _edge(holds: Callable[[float], bool], inside: float, outside: float) -> float:
    """Bisect for where `holds` ends, erring towards the outside."""
    for _ in range(200):
        middle = (inside + outside) / 2
        if middle in (inside, outside):
            break
        inside, outside = (middle, outside) if holds(middle) else (inside, middle)
    return outside


def _log_choose(n: int, k: int) -> float:
    return -math.log1p(n) - special.betaln(n - k + 1, k + 1) if k <= n else -math.inf


def _log_binomial_pmf(k: int, trials: int, p: float) -> float:
    from scipy.stats import binom  # Slow to import, and exact where the formula below cancels.

    value = binom.pmf(k, trials, p)
    if value > 1e-280:
        return math.log(value)
    return _log_choose(trials, k) + k * math.log(p) + (trials - k) * math.log1p(-p)


def _log_binomial_cdf(k: int, trials: int, p: float) -> float:
    value = special.betaincc(k + 1, trials - k, p) if k < trials else 1.0
    if value > 1e-280:
        return math.log(value)
    # This far out, the terms fall geometrically from the last.
    j = np.arange(k, max(k - 10**6, 0), -1, dtype=float)
    ratios = j * (1 - p) / ((trials - j + 1) * p)
    return _log_binomial_pmf(k, trials, p) + math.log1p(np.cumprod(ratios).sum())
