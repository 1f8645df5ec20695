"""How many scenarios a game needs, and what they guarantee.

An equilibrium meets the constraints in the S scenarios that were sampled, but a new scenario may
violate them. The probability of that is the equilibrium's *risk*. The sample is random, so any
promise about the risk or about the mean costs can *fail*, for an unlucky sample. These functions
bound the probability of such a failure, which is called `beta`, or invert that bound. All assume
independent scenarios from the true distribution.

The propositions and the theorem that they cite are those of Li et al., "Scenario-Game ADMM". The
last two functions give that paper's rate of convergence for ADMM. The formulas cover less than the
paper states, and docs/guarantees.md says what each one does cover.

Plain Python numbers go in and come out. They are computed in float64, whatever JAX's precision.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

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

# The search for a number of scenarios gives up here. The next doubling would overflow an int64.
_MOST_SCENARIOS = 2**62

# A bisection of [0, 1] normally ends earlier, once its ends are neighbouring floats.
_MOST_BISECTIONS = 200

# A smaller probability is near float64's underflow, so its logarithm is computed by another route.
_NEAR_UNDERFLOW = 1e-280

# The most terms that are summed for a binomial tail that is too small to compute directly.
_MOST_TAIL_TERMS = 10**6


def feasibility_failure(
    S: int, *, variables: int | Sequence[int], epsilon: float, discarded: int = 0
) -> float:
    """A bound on the chance of drawing S scenarios whose equilibrium has a risk above `epsilon`.

    The risk is the probability that a new scenario violates a constraint. For n variables and k
    discarded scenarios, the bound is

        C(k + n - 1, k)  sum over i = 0..k+n-1 of  C(S, i) epsilon^i (1 - epsilon)^(S - i),

    or 1 if that is less. C is the binomial coefficient. With k = 0 this is the term for feasibility
    in the paper's Proposition 1, and otherwise it is Campi and Garatti's bound. It assumes convex
    constraints and a unique equilibrium.

    Args:
        S: The number of scenarios.
        variables: The number of decision variables of all players together. If each player's
            constraints involve only its own decision, you may list the players' numbers instead
            (Proposition 2). Their bounds are then added, and `epsilon` limits each player's risk.
        epsilon: The risk to stay within, strictly between 0 and 1.
        discarded: How many of the S scenarios were dropped, and are violated by the equilibrium.
    """
    num_scenarios = whole_number(S, "S")
    epsilon = probability(epsilon, "epsilon")
    k = whole_number(discarded, "discarded", least=0)
    if k >= num_scenarios:
        raise ValueError(f"discarded: expected fewer than S = {num_scenarios}, got {k}")
    log_bounds = [
        _log_choose(k + n - 1, k) + _log_binomial_cdf(k + n - 1, num_scenarios, epsilon)
        for n in _variable_counts(variables)
    ]
    return math.exp(min(special.logsumexp(log_bounds), 0))


def objective_failure(S: int, *, players: int, accuracy: float, cost_bound: float) -> float:
    """A bound on the chance that some mean cost over S scenarios is off by more than `accuracy`.

    It is the term for the costs in the paper's Propositions 1 and 2,

        2 players exp(-S accuracy^2 / (4 cost_bound^2)),

    or 1 if that is less. It holds for one decision x that was fixed before the sample was drawn.
    For the cost of the equilibrium itself, use `validate`.

    Args:
        S: The number of scenarios.
        players: The number of players.
        accuracy: How far a cost's mean over the sample may lie from its true expectation.
        cost_bound: A bound on the absolute value of every cost, which the paper calls D.
    """
    num_scenarios = whole_number(S, "S")
    players = whole_number(players, "players")
    ratio = positive_number(accuracy, "accuracy") / positive_number(cost_bound, "cost_bound")
    return min(1.0, 2 * players * math.exp(-num_scenarios * ratio * ratio / 4))


def total_failure(
    S: int,
    *,
    variables: int | Sequence[int],
    epsilon: float,
    players: int,
    accuracy: float,
    cost_bound: float,
) -> float:
    """A bound on the chance that the risk is above `epsilon`, or that a mean cost is inaccurate.

    It is `feasibility_failure` plus `objective_failure`, or 1 if that is less. The paper's
    Propositions 1 and 2 call it delta.

    Args:
        S: The number of scenarios.
        variables: The number of decision variables of all players together. If each player's
            constraints involve only its own decision, you may list the players' numbers instead.
        epsilon: The probability of a violation to stay within.
        players: The number of players.
        accuracy: How far a cost's mean over the sample may lie from its true expectation.
        cost_bound: A bound on the absolute value of every cost.
    """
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
    """The least number of scenarios at which the chance of a failure is at most `beta`.

    Give `variables` and `epsilon` to limit `feasibility_failure`. Give `players`, `accuracy` and
    `cost_bound` to limit `objective_failure`. Give both groups to limit their sum.

    Args:
        beta: The chance of a failure to allow, which is one minus the confidence.
        variables: The number of decision variables of all players together. If each player's
            constraints involve only its own decision, you may list the players' numbers instead.
        epsilon: The probability of a violation to stay within.
        discarded: How many of the scenarios will be dropped, and violated by the equilibrium.
        players: The number of players.
        accuracy: How far a cost's mean over the sample may lie from its true expectation.
        cost_bound: A bound on the absolute value of every cost.
    """
    beta = probability(beta, "beta")
    fewest = whole_number(discarded, "discarded", least=0) + 1

    # Each bound checks its own arguments, so one that is missing from a group is refused there.
    of_costs: dict[str, Any] = {"players": players, "accuracy": accuracy, "cost_bound": cost_bound}
    of_risk: dict[str, Any] = {"variables": variables, "epsilon": epsilon, "discarded": discarded}
    limits_costs = any(value is not None for value in of_costs.values())
    limits_risk = variables is not None or epsilon is not None
    bounds: list[Callable[[int], float]] = []
    if limits_costs:
        bounds.append(functools.partial(objective_failure, **of_costs))
    if limits_risk or not limits_costs:
        bounds.append(functools.partial(feasibility_failure, **of_risk))

    def is_enough(count: int) -> bool:
        return count >= fewest and sum(bound(count) for bound in bounds) <= beta

    # Double the count until it is enough, and then bisect.
    too_few = 0
    enough = fewest
    while not is_enough(enough):
        too_few = enough
        enough *= 2
        if enough > _MOST_SCENARIOS:
            raise ValueError("epsilon or accuracy: expected one that 2**62 scenarios can reach")
    while enough - too_few > 1:
        middle = (too_few + enough) // 2
        if is_enough(middle):
            enough = middle
        else:
            too_few = middle
    return enough


def risk_bound(S: int, *, variables: int | Sequence[int], beta: float, discarded: int = 0) -> float:
    """The risk that an equilibrium of S scenarios stays within, with confidence `1 - beta`.

    It is the least `epsilon` whose `feasibility_failure` is at most `beta`.

    Args:
        S: The number of scenarios.
        variables: The number of decision variables of all players together. If each player's
            constraints involve only its own decision, you may list the players' numbers instead.
        beta: The chance of a failure to allow.
        discarded: How many of the S scenarios were dropped, and are violated by the equilibrium.
    """
    beta = probability(beta, "beta")

    def fails_too_often(epsilon: float) -> bool:
        failure = feasibility_failure(S, variables=variables, epsilon=epsilon, discarded=discarded)
        return failure > beta

    return _bisect(fails_too_often, true_at=0.0, false_at=1.0)


def risk_interval(S: int, *, support: int, beta: float) -> tuple[float, float]:
    """Garatti and Campi's interval for the risk of a solution, given its support scenarios.

    A support scenario is one whose removal would change the solution. For k of them, the ends of
    the interval are 1 - t for the two positive roots t of

        C(S, k) t^(S - k) = beta / (2 S)  sum over i = k..S-1   of C(i, k) t^(i - k)
                          + beta / (6 S)  sum over i = S+1..4S  of C(i, k) t^(i - k),

    where C is the binomial coefficient. The lower end is at least 0, and the upper end is 1 if
    k = S. The lower end holds only for a nondegenerate problem, in which the support scenarios
    alone give the same solution. `assess_risk` counts them, and calls this function.

    Args:
        S: The number of scenarios.
        support: The number of support scenarios, k.
        beta: The chance that the risk lies outside the interval.

    Returns:
        `(low, high)`, between which the probability of a violation lies with confidence `1 - beta`.
    """
    num_scenarios = whole_number(S, "S")
    k = whole_number(support, "support", least=0)
    beta = probability(beta, "beta")
    if k > num_scenarios:
        raise ValueError(f"support: expected at most S = {num_scenarios}, got {k}")

    # Each end is found by bisection, outwards from a risk of k / S.
    is_inside = functools.partial(_is_in_risk_interval, S=num_scenarios, k=k, beta=beta)
    centre = k / num_scenarios
    high = 1.0 if k == num_scenarios else _bisect(is_inside, true_at=centre, false_at=1.0)
    if _is_zero_in_risk_interval(S=num_scenarios, k=k, beta=beta):
        return 0.0, high
    return _bisect(is_inside, true_at=centre, false_at=0.0), high


def _is_in_risk_interval(risk: float, *, S: int, k: int, beta: float) -> bool:
    """Whether the left side of the equation of `risk_interval` exceeds the right, at t = 1 - risk.

    Both sides are multiplied by risk^(k + 1). The left is then the risk times the binomial
    probability of k violations in S trials. On the right, a sum over i = k..m-1 becomes the
    probability of more than k violations in m trials. The sides are compared as logarithms.
    """

    def more_than_k_in(trials: int) -> float:
        return special.betainc(k + 1, trials - k, risk) if trials > k else 0.0

    sums = more_than_k_in(S) / 2 + (more_than_k_in(4 * S + 1) - more_than_k_in(S + 1)) / 6
    log_left = math.log(risk) + _log_binomial_pmf(k, S, risk)
    return sums > 0 and math.log(beta / S) + math.log(sums) < log_left


def _is_zero_in_risk_interval(*, S: int, k: int, beta: float) -> bool:
    """Whether the left side of the equation of `risk_interval` is at least the right, at t = 1.

    There the left side is C(S, k), and a sum of C(i, k) over i = k..m-1 is C(m, k + 1).
    """
    log_sums = special.logsumexp(
        [_log_choose(m, k + 1) for m in (S, 4 * S + 1, S + 1)], b=[1 / 2, 1 / 6, -1 / 6]
    )
    return math.log(beta / S) + log_sums <= _log_choose(S, k)


def suggested_penalty(S: int, *, monotonicity: float, lipschitz: float) -> float:
    """The penalty `rho` for `ScenarioADMM.paper` that has the best `linear_rate`.

    It is sqrt(m L) / S. The factor 1 / S arises because each subgame has its costs divided by S.

    Args:
        S: The number of scenarios.
        monotonicity: The constant m of strong monotonicity of one scenario's pseudogradient, as
            `diagnose` estimates it.
        lipschitz: The Lipschitz constant L of that pseudogradient. It is at least m.
    """
    monotonicity = positive_number(monotonicity, "monotonicity")
    lipschitz = positive_number(lipschitz, "lipschitz")
    if lipschitz < monotonicity:
        raise ValueError(
            f"lipschitz: expected at least monotonicity = {monotonicity}, got {lipschitz}"
        )
    return math.sqrt(monotonicity) * math.sqrt(lipschitz) / whole_number(S, "S")


def linear_rate(
    S: int, *, monotonicity: float, lipschitz: float, rho: float | None = None
) -> float:
    """A bound on the ratio of ADMM's new error to its last, while no constraint binds.

    This is the paper's Theorem 2, and the error is its Lyapunov function V(k). With r for the ratio
    of `rho` to `suggested_penalty`, the bound is

        1 - sqrt(m / L) / (2 max(r, 1 / r)).

    It holds only for a game that has a potential.

    Args:
        S: The number of scenarios.
        monotonicity: The constant m of strong monotonicity of one scenario's pseudogradient, as
            `diagnose` estimates it.
        lipschitz: The Lipschitz constant L of that pseudogradient. It is at least m.
        rho: The penalty of `ScenarioADMM.paper`. By default it is `suggested_penalty`.
    """
    best_rho = suggested_penalty(S, monotonicity=monotonicity, lipschitz=lipschitz)
    ratio = 1.0 if rho is None else positive_number(rho, "rho") / best_rho
    return 1 - math.sqrt(float(monotonicity) / float(lipschitz)) / (2 * max(ratio, 1 / ratio))


def _variable_counts(variables: int | Sequence[int]) -> list[int]:
    """The argument `variables` as a checked list: of one total, or of one number per player."""
    is_per_player = isinstance(variables, list | tuple) and len(variables) > 0
    counts: Any = variables if is_per_player else [variables]
    return [whole_number(count, "variables") for count in counts]


def _bisect(condition: Callable[[float], bool], *, true_at: float, false_at: float) -> float:
    """The point at which a condition turns false, between two ends that it is never called at.

    The result lies on the false side, so a bound that is found this way errs on the safe side.
    """
    for _ in range(_MOST_BISECTIONS):
        middle = (true_at + false_at) / 2
        if middle in (true_at, false_at):
            break
        if condition(middle):
            true_at = middle
        else:
            false_at = middle
    return false_at


def _log_choose(n: int, k: int) -> float:
    """The logarithm of the binomial coefficient C(n, k) = 1 / ((n + 1) Beta(n - k + 1, k + 1))."""
    if k > n:
        return -math.inf
    return -math.log1p(n) - special.betaln(n - k + 1, k + 1)


def _log_binomial_pmf(k: int, trials: int, p: float) -> float:
    """The logarithm of the probability of exactly k successes, if each has the probability p.

    The sum of logarithms at the end loses digits by cancellation. So it is used only where SciPy's
    accurate probability is near underflow.
    """
    from scipy.stats import binom  # It is slow to import, so that waits until it is needed.

    pmf = binom.pmf(k, trials, p)
    if pmf > _NEAR_UNDERFLOW:
        return math.log(pmf)
    return _log_choose(trials, k) + k * math.log(p) + (trials - k) * math.log1p(-p)


def _log_binomial_cdf(k: int, trials: int, p: float) -> float:
    """The logarithm of the probability of at most k successes, if each has the probability p."""
    cdf = special.betaincc(k + 1, trials - k, p) if k < trials else 1.0
    if cdf > _NEAR_UNDERFLOW:
        return math.log(cdf)
    # This far out in the tail, the terms fall geometrically from that of k successes. So they are
    # summed relative to it, by the ratio of the term for j - 1 successes to that for j.
    j = np.arange(k, max(k - _MOST_TAIL_TERMS, 0), -1, dtype=float)
    ratios = j * (1 - p) / ((trials - j + 1) * p)
    return _log_binomial_pmf(k, trials, p) + math.log1p(np.cumprod(ratios).sum())
