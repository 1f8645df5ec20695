"""Look on all sides of an answer for a jump, in a function or its derivative, where a player gains.

The stopping test sees the derivative of only one branch of a `where`, so the retry rule in `kinks`
calls `probe_sides` on each answer. It takes tiny steps away from the answer, which `neighbourhood`
evaluates. They follow a few fixed *patterns* of signs, in this order:

    step 0                   has length zero, and gives the stationarity at the answer itself
    a step for each pattern  moves all players at once, which shows whether anything jumps
    the search               runs only if something does. Each player moves alone, with a few
                             *trials* from each pattern, and looks for a direction of descent

All steps are taken in one `while_loop`, so that the user's functions are compiled only once.

A player's *Lagrangian* is its cost, plus the constraints that it faces times their multipliers.
*Stationarity* stacks each player's gradient of that. A direction is measured in *primal scales*,
which are the typical sizes of the n variables.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float

from .._kkt.tiles import ByStage, map_stages
from .._runtime.arrays import finite_part, generic_direction
from .._runtime.control import select, while_loop
from .._runtime.mesh import from_first_device
from .._runtime.precision import Precision
from .._runtime.scalars import Count, Flag
from .neighbourhood import Neighbourhood, StepEffect

# The trials of one player from one pattern. Trials 0 and 2 take the pattern itself.
_MASKED_TRIAL = 1  # It keeps only those entries of the pattern that lowered the Lagrangian.
_FIRST_TURNED_TRIAL = 3  # From this one on, each trial turns the direction before it downhill.
_NUM_TRIALS = 10
# How far a trial turns its direction. With 1, the Lagrangian would be level along the new one.
_OVERSHOOT = 1.5
_ROUNDINGS = 100  # A change of a cost below so many times its own rounding is noise.


class Finding(NamedTuple):
    """What lies beside an answer.

    Attributes:
        is_on_kink: Whether the stationarity of any variable jumps.
        has_gain: Whether some player's Lagrangian falls along `direction`.
        is_proven: Whether its cost falls too, with no constraint violated more than before.
        direction: That of the gain, in primal scales.
    """

    is_on_kink: Flag
    has_gain: Flag
    is_proven: Flag
    direction: ByStage[Array]


class _Probe(NamedTuple):
    """The state of the loop over the steps.

    Attributes:
        steps: How many have been taken.
        direction: That of the last step.
        stationarity: Its value at the end of the last step.
        stationarity_at_answer: Its value in step 0.
        has_jump: Whether any step has seen a function or a derivative jump.
        finding: What has been found so far.
    """

    steps: Count
    direction: ByStage[Array]
    stationarity: ByStage[Array]
    stationarity_at_answer: ByStage[Array]
    has_jump: Flag
    finding: Finding


class _Task(NamedTuple):
    """What one step is to try.

    Attributes:
        is_search: Whether it belongs to the search, in which one player moves alone.
        player: That player.
        pattern: The number of the pattern.
        trial: The number of the trial, which is zero outside the search.
    """

    is_search: Flag
    player: Count
    pattern: Count
    trial: Count


def probe_sides(around: Neighbourhood, *, is_wanted: Flag) -> Finding:
    """Take the steps until a gain is proven, or all have been tried. Unless wanted, take none."""
    patterns = _sign_patterns(around.is_original, around.problem.dtype)
    steps_before_search = 1 + len(patterns)
    all_steps = steps_before_search + around.num_players * len(patterns) * _NUM_TRIALS

    def goes_on(probe: _Probe) -> Flag:
        has_search_left = probe.has_jump & (probe.steps < all_steps)
        has_steps_left = (probe.steps < steps_before_search) | has_search_left
        return is_wanted & has_steps_left & ~probe.finding.is_proven

    def step(probe: _Probe) -> _Probe:
        return _try_next_side(around, patterns, probe)

    no = jnp.array(False)
    zeros = map_stages(jnp.zeros_like, around.variables)
    first = _Probe(
        steps=jnp.int32(0),
        direction=zeros,
        stationarity=zeros,
        stationarity_at_answer=zeros,
        has_jump=no,
        finding=Finding(is_on_kink=no, has_gain=no, is_proven=no, direction=zeros),
    )
    return while_loop(goes_on, step, first, around.problem.model.lower).finding


def _try_next_side(
    around: Neighbourhood, patterns: Float[np.ndarray, "patterns n"], probe: _Probe
) -> _Probe:
    """Take one more step, and add what it shows to the finding."""
    task = _task_at(probe.steps, len(patterns))
    pattern = around.split_stages(jnp.asarray(patterns)[task.pattern] * (probe.steps > 0))
    direction = map_stages(
        lambda entries, player: jnp.where((player == task.player) | ~task.is_search, entries, 0),
        _direction_of_trial(around, probe, pattern, task.trial),
        around.player,
    )
    direction = around.within_bounds(direction)
    effect = around.take_step(direction)

    at_answer = select(probe.steps == 0, effect.stationarity, probe.stationarity_at_answer)
    change = map_stages(lambda new, old: finite_part(new - old), effect.stationarity, at_answer)
    is_on_kink = _has_derivative_jumped(around, change)

    # A player gains if its Lagrangian slopes down, by more than it did at the answer.
    threshold = around.dot(map_stages(jnp.abs, direction), around.jump_threshold)
    slope = around.dot(direction, effect.stationarity)
    slopes_down = jnp.maximum(slope, around.dot(direction, change)) < -threshold
    value_jumps, value_drops = _jumps_of_value(effect, threshold)
    has_gain = task.is_search & (slopes_down | value_drops[task.player])
    is_cheaper = effect.cost_change[task.player] < 0
    is_proven = has_gain & is_cheaper & ~effect.adds_violation[task.player]
    is_on_kink, has_gain, is_proven, has_value_jumped = from_first_device(
        (is_on_kink, has_gain, is_proven, value_jumps.any()), around.problem.axes
    )

    earlier = probe.finding
    is_best_gain = is_proven | (has_gain & ~earlier.has_gain)
    return _Probe(
        steps=probe.steps + 1,
        direction=direction,
        stationarity=effect.stationarity,
        stationarity_at_answer=at_answer,
        has_jump=probe.has_jump | is_on_kink | has_value_jumped,
        finding=Finding(
            is_on_kink=earlier.is_on_kink | is_on_kink,
            has_gain=earlier.has_gain | has_gain,
            is_proven=is_proven,
            direction=select(is_best_gain, direction, earlier.direction),
        ),
    )


def _task_at(step: Count, num_patterns: int) -> _Task:
    """The task of a step. The search runs through players, then patterns, and innermost trials."""
    is_search = step > num_patterns
    step_of_search = jnp.maximum(step - num_patterns - 1, 0)
    return _Task(
        is_search=is_search,
        player=step_of_search // (_NUM_TRIALS * num_patterns),
        pattern=jnp.where(is_search, step_of_search // _NUM_TRIALS, step - 1) % num_patterns,
        trial=jnp.where(is_search, step_of_search % _NUM_TRIALS, 0),
    )


def _direction_of_trial(
    around: Neighbourhood, probe: _Probe, pattern: ByStage[Array], trial: Count
) -> ByStage[Array]:
    """The pattern itself, or a direction that improves on that of the last step.

    Let d be the last direction, and g the gradient of the Lagrangian at its end. A convex kink in
    some variables may hide a gain in others, so the masked trial keeps only the entries with
    d_i g_i < 0. A gain may also lie in a narrow valley, so the turned trials go on to
    d - 1.5 g (g . d) / (g . g).
    """
    last = probe.direction
    gradient = map_stages(
        lambda g, d: jnp.where(d != 0, finite_part(g), 0), probe.stationarity, last
    )
    masked = map_stages(
        lambda d, g, threshold: jnp.where(d * g < -threshold * jnp.abs(d), d, 0),
        last,
        gradient,
        around.jump_threshold,
    )
    turn = finite_part(_OVERSHOOT * around.dot(gradient, last) / around.dot(gradient, gradient))
    turned = map_stages(lambda d, g: d - turn * g, last, gradient)

    def for_trial(masked: Array, turned: Array, pattern: Array) -> Array:
        unmasked = jnp.where(trial >= _FIRST_TURNED_TRIAL, turned, pattern)
        return jnp.where(trial == _MASKED_TRIAL, masked, unmasked)

    return map_stages(for_trial, masked, turned, pattern)


def _has_derivative_jumped(around: Neighbourhood, change: ByStage[Array]) -> Flag:
    """Whether this change of stationarity is too large to be smooth, for any player's variable."""
    has_jumped = map_stages(
        lambda change, threshold, player: (player >= 0) & (jnp.abs(change) > threshold),
        change,
        around.jump_threshold,
        around.player,
    )
    return has_jumped.x.any() | around.scenarios.max(has_jumped.y.any(1))


def _jumps_of_value(
    effect: StepEffect, threshold: Array
) -> tuple[Bool[Array, " players"], Bool[Array, " players"]]:
    """Whether each player's Lagrangian jumps at the start of a step, and whether it jumps down.

    If it changes by a over half of the step and by b over all of it, then the line through those
    two values meets the start at 2a - b. That is the jump, and is zero for a continuous function.
    """
    over_half, over_whole = effect.lagrangian_changes
    jump = 2 * over_half - over_whole
    rounding = _ROUNDINGS * Precision.of(jump.dtype).eps * effect.cost_size
    jumps = jnp.abs(jump) > threshold + rounding
    drops = jumps & (jnp.maximum(over_half, jump) < -threshold - rounding)
    return jumps, drops


def _sign_patterns(
    is_moved: Bool[np.ndarray, " n"], dtype: DTypeLike
) -> Float[np.ndarray, "patterns n"]:
    """A few directions, among which every two of the moved variables have every pair of signs.

    Number those variables in binary. Each bit gives a direction, whose sign is that bit, so any two
    variables differ in one of them. They agree in the direction with all signs alike, and each
    direction is also reversed. The entries have unequal sizes, so that nothing cancels by chance.
    """
    number = np.cumsum(is_moved) - 1
    all_signs = [np.ones(len(number))]
    for bit in range(int(number[-1]).bit_length()):
        all_signs.append(1 - 2 * (number >> bit & 1))
    if len(all_signs) > 2:
        all_signs.append(np.prod(all_signs, 0))

    patterns = []
    for index, signs in enumerate(all_signs):
        direction = signs * np.abs(generic_direction(all_signs[0], index)) * is_moved
        patterns += [direction, -direction]
    return np.array(patterns, dtype)
