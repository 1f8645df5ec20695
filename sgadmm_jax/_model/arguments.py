"""Check the arguments that describe a sampled game, and cast them to one precision.

`solve` and the calls that judge an answer all take a game, its scenarios and a point, in any of the
forms that users may bring. They pass them through `check_arguments`, mostly by way of
`_problem.prepare`. It returns plain arrays that agree with one another, or raises an error that
names the argument at fault. Values can be checked only if they are concrete, and shapes always.

In shapes, S is the number of scenarios, and n that of the variables.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np
from jax.tree_util import KeyPath
from jaxtyping import Float, PyTree

from .._runtime.arrays import cast, concrete_or_none
from .._tracing.integers import LARGEST_INT32
from .aggregative import AggregativeGame
from .arrays import AnyArray, UserData, concatenate
from .bounds import flat_bounds
from .data import Reader
from .decisions import Stage, check_decisions, one_per_player, read_stages
from .fields import is_float
from .game import AnyGame, MultistageGame
from .labels import Dimension, check_same_order
from .scalars import positive_scalar
from .tree import ScenarioTree
from .unreadable import Unreadable, refuse_unreadable
from .usage import fields_read

# A NumPy or a JAX array. The solver's records declare JAX arrays, and take either kind.
_SolverArray: TypeAlias = Any


class NarrowedField(NamedTuple):
    """A field of 64-bit integers in the scenarios, which JAX will hold in 32 bits.

    Attributes:
        where: How messages name the field.
        magnitude: The largest absolute value in it.
    """

    where: str
    magnitude: int


class Arguments(NamedTuple):
    """The checked arguments of a call. All floating-point arrays have one precision.

    Attributes:
        x: Each player's decision. In a game of two stages it is the player's pair (x, y), and on a
            tree its pair (previous, x).
        lower: The lower bound of each variable, in the order of the flattened `x`.
        upper: The upper bound of each variable, in the same order.
        scenarios: A pytree of arrays with a leading axis of S, or `None` for a deterministic game.
        weights: The scenarios' weights, which need not sum to one, or `None` for equal ones.
        shares: Each player's multiple of the shared multipliers, or `None` if the game has none.
        risk: For each player, the tail and the weight of its `CVaR`, or `None`.
        narrowed_fields: The fields that JAX will narrow to 32 bits, by their index among the
            scenarios' leaves. The caller checks that the game's arithmetic on them cannot overflow.
        dimensions: The labelled dimensions of the scenarios, the decisions and the bounds.
        remarks: Differences among the scenarios' labels that may explain an error in a function.
    """

    x: tuple[PyTree, ...]
    lower: Float[_SolverArray, " n"]
    upper: Float[_SolverArray, " n"]
    scenarios: PyTree
    weights: Float[_SolverArray, " S"] | None
    shares: Float[_SolverArray, " players"] | None
    risk: tuple[tuple[_SolverArray, _SolverArray] | None, ...]
    narrowed_fields: dict[int, NarrowedField]
    dimensions: list[Dimension]
    remarks: list[str]


def check_arguments(
    game: AnyGame,
    scenarios: UserData,
    x: UserData,
    weights: UserData = None,
    name: str = "x0",
    scenarios_name: str = "scenarios",
    y: UserData = None,
    y_name: str = "y0",
    nodes: bool = False,
    other_dimensions: Sequence[Dimension] = (),
) -> Arguments:
    """Read the arguments of a call, check them against one another, and cast them.

    Args:
        game: The game. Its bounds, shares and risk are checked too.
        scenarios: Data with a row for each scenario, or `None` for a deterministic game.
        x: One decision per player.
        weights: One weight per scenario, or `None` for equal ones.
        name: What messages call `x`.
        scenarios_name: What messages call `scenarios`.
        y: For a `TwoStageGame`, each player's second stage in one scenario.
        y_name: What messages call `y`.
        nodes: Whether the scenarios are the data of a tree's nodes. It must be true for a
            `MultistageGame`, and false for any other.
        other_dimensions: The labelled dimensions of data that was read earlier, such as a tree's.
            These arguments must have their labels in the same order.
    """
    _check_kinds(game, scenarios, scenarios_name, is_on_tree=nodes)
    stages = read_stages(game, x, y, x_name=name, y_name=y_name)
    decision_readers = [reader for stage in stages for reader in stage.readers]
    scenario_reader = Reader()
    if scenarios is not None:
        scenarios = scenario_reader.read_table(
            scenarios,
            scenarios_name,
            needed_fields=functools.partial(fields_read, game, [s.decisions for s in stages]),
            other_dimensions=[*other_dimensions, *_labelled_dimensions(decision_readers)],
        )

    dtype = _common_precision([scenario_reader, *decision_readers])
    stages = [_cast_stage(stage, dtype) for stage in stages]
    check_decisions(stages)
    narrowed: dict[int, NarrowedField] = {}
    if scenarios is not None:
        scenarios = jax.tree.map(lambda a: cast(a, dtype) if is_float(a) else a, scenarios)
        if not jax.enable_x64.value:
            scenarios, narrowed = _guard_wide_integers(scenarios, scenarios_name)

    lower, upper = flat_bounds(game, stages, dtype)
    # The readers of the decisions have now recorded the dimensions of the bounds too.
    decision_dimensions = _labelled_dimensions(decision_readers)
    data_dimensions = [*other_dimensions, *scenario_reader.labels.dimensions]
    check_same_order(data_dimensions, decision_dimensions)

    if weights is not None:
        weights = read_weights(weights, scenario_reader, count_scenarios(scenarios), dtype)
    return Arguments(
        x=_decisions_by_player(stages),
        lower=lower,
        upper=upper,
        scenarios=scenarios,
        weights=weights,
        shares=_read_shares(game, dtype),
        risk=_tails_and_weights(game, dtype),
        narrowed_fields=narrowed,
        dimensions=data_dimensions + decision_dimensions,
        remarks=scenario_reader.labels.remarks,
    )


def count_scenarios(scenarios: PyTree) -> int:
    """The length of the data's leading axis. `None`, a deterministic game, has one scenario."""
    return 1 if scenarios is None else len(jax.tree.leaves(scenarios)[0])


def read_weights(
    weights: UserData, scenario_reader: Reader, num_scenarios: int, dtype: np.dtype
) -> Float[AnyArray, " S"]:
    """The scenarios' weights as one array. Labelled weights are put in the scenarios' order.

    Concrete weights must be finite, non-negative and not all zero. They are divided by the largest
    before they are cast, since likelihoods may lie beyond the range of float32.
    """
    if isinstance(weights, tuple):
        weights = list(weights)  # A list of numbers is read as one array, and a tuple as a pytree.
    weights = scenario_reader.sharing_labels().read(weights, "weights")
    refuse_unreadable(weights)
    shape = getattr(weights, "shape", type(weights).__name__)
    if shape != (num_scenarios,):
        raise ValueError(
            f"weights: expected shape ({num_scenarios},), one per scenario, got {shape}"
        )

    values = concrete_or_none(weights)
    if values is None:
        return cast(weights, dtype)
    invalid = np.flatnonzero(~(np.isfinite(values) & (values >= 0)))
    if invalid.size:
        raise ValueError(
            f"weights: expected finite non-negative numbers, got {values[invalid[0]]} "
            f"for scenario {invalid[0]}"
        )
    if not values.any():
        raise ValueError("weights: expected a positive sum, got all zeros")
    return cast(values / values.max(), dtype)


def _check_kinds(game: object, scenarios: object, scenarios_name: str, *, is_on_tree: bool) -> None:
    """Refuse a kind of game, or of scenarios, that the call cannot work with."""
    if isinstance(game, AggregativeGame):
        raise TypeError(
            "game: expected one with a cost for each player, got an AggregativeGame, which this "
            "call does not support. For a few members, write it as a Game."
        )
    if not isinstance(game, AnyGame):
        raise TypeError(f"game: expected a Game, got {type(game).__name__}")
    if isinstance(game, MultistageGame) and not is_on_tree:
        raise TypeError(
            "game: expected a Game or a TwoStageGame, got a MultistageGame. Its plan belongs to "
            "one tree and says nothing of other scenarios, so only solve and verify take one."
        )
    if isinstance(scenarios, ScenarioTree):
        raise TypeError(
            f"{scenarios_name}: expected data with a row for each scenario, got a ScenarioTree, "
            "which only a MultistageGame is played on"
        )


def _labelled_dimensions(readers: list[Reader]) -> list[Dimension]:
    """The labelled dimensions of everything that these readers have read."""
    return [dimension for reader in readers for dimension in reader.labels.dimensions]


def _common_precision(readers: list[Reader]) -> np.dtype:
    """The precision of the whole call, from the floating-point arrays that were read.

    It is float32 if there are such arrays and none is wider than that, or if `jax_enable_x64` is
    off. Otherwise it is float64.
    """
    itemsizes = [itemsize for reader in readers for itemsize in reader.float_itemsizes]
    is_double = not itemsizes or max(itemsizes) >= 8
    return jax.dtypes.canonicalize_dtype(np.float64 if is_double else np.float32)


def _cast_stage(stage: Stage, dtype: np.dtype) -> Stage:
    """Cast every decision, so that a start written in integers becomes floating-point too."""
    return stage._replace(decisions=jax.tree.map(lambda a: cast(a, dtype), stage.decisions))


def _decisions_by_player(stages: list[Stage]) -> tuple[PyTree, ...]:
    """Each player's decision, or with two stages its pair of decisions."""
    if len(stages) == 1:
        return stages[0].decisions
    return tuple(zip(stages[0].decisions, stages[1].decisions, strict=True))


def _guard_wide_integers(scenarios: PyTree, name: str) -> tuple[PyTree, dict[int, NarrowedField]]:
    """Find the fields of 64-bit integers, which JAX silently wraps without `jax_enable_x64`.

    A field whose values do not fit in 32 bits becomes `Unreadable`, so it is an error only if a
    function reads it, or if no other field is left.

    Returns:
        The scenarios with those placeholders, and the 64-bit fields that do fit, by their index
        among the remaining leaves.
    """
    narrowed: dict[int, NarrowedField] = {}
    num_remaining = 0

    def guard(path: KeyPath, leaf: AnyArray) -> AnyArray | Unreadable:
        nonlocal num_remaining
        if _holds_wide_integers(leaf):
            where = name + jax.tree_util.keystr(path)
            magnitude = max(int(leaf.max(initial=0)), -int(leaf.min(initial=0)))
            if magnitude > LARGEST_INT32:
                return Unreadable(
                    f"{where}: expected integers that fit in 32 bits, got one of size {magnitude}. "
                    "Convert the field to floats, or enable jax_enable_x64."
                )
            narrowed[num_remaining] = NarrowedField(where=where, magnitude=magnitude)
        num_remaining += 1
        return leaf

    scenarios = jax.tree.map_with_path(guard, scenarios)
    if not num_remaining:
        refuse_unreadable(scenarios)
    return scenarios, narrowed


def _holds_wide_integers(array: AnyArray) -> bool:
    """Whether this is a NumPy array of integers with more than 32 bits."""
    return isinstance(array, np.ndarray) and array.dtype.kind in "iu" and array.itemsize > 4


def _read_shares(game: AnyGame, dtype: np.dtype) -> Float[AnyArray, " players"] | None:
    """The game's shares as one array of positive numbers, or `None` if it has none."""
    if game.shares is None:
        return None
    entries = one_per_player(game.shares, len(game.costs), "shares")
    shares = [positive_scalar(share, f"shares[{i}]", dtype) for i, share in enumerate(entries)]
    return concatenate([share[None] for share in shares])


def _tails_and_weights(
    game: AnyGame, dtype: np.dtype
) -> tuple[tuple[AnyArray, AnyArray] | None, ...]:
    """For each player, the two numbers of its `CVaR` in this precision, or `None`."""
    return tuple(
        None if cvar is None else (cast(cvar.tail, dtype), cast(cvar.weight, dtype))
        for cvar in game.risk
    )
