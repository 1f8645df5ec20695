"""All that Newton's method knows of a two-stage game beside its matrices."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._lifting.lifted import Staged
from .._runtime.arrays import pytree, static
from .parts import Parts
from .terms import parts_of, places
from .tiles import Both, Tiles, both, shape_for, tiled

_FAINTEST = 1e-12  # The least probability to count on, as a part of an even one.
_SMALL = 2**16  # Entries of all scenarios' matrices. With fewer, their zeros are not worth finding.


class Aim:
    """What Newton's method is solving."""

    GAME = 0
    FEASIBILITY = 1  # The least squared violation, with no costs.
    RECOURSE = 2  # Each scenario's second stage by itself, with x held.


class Variables(NamedTuple):
    """Those of one stage.

    Attributes:
        faces: Whether each row's multiplier acts on each variable, or `None` if all do.
    """

    lower: Float[Array, "1 d 1"]
    upper: Float[Array, "1 d 1"]
    free: Bool[Array, "#T d #c"]
    slope: Bool[Array, "1 d 1"]
    player: Int[Array, " d"]
    faces: Bool[Array, "1 m d 1"] | None


@pytree
class Arena:
    """A multiplier here is that of the whole game over its scenario's weight in `tiles`.

    Attributes:
        cost: The weight of each scenario's costs, likewise.
        live: The scenarios that take part.
        worth: That weight, for padding too.
        yields: The rows that the user wrote.
        restoring: Whether those may be violated, in proportion to their multipliers.
        hinge: The slopes that say whether a scenario is in a player's tail.
        care: A lone player weighs a scenario by the first number, plus the second times its hinge.
        sides: -1 for lower bounds, and 1 for upper ones, for each stage that may have them.
        kinks: How many slopes each stage has.
        reacts: Whether the user's game has a second stage.
        diagonal: Whether a scenario's variables are all slopes in boxes, which never meet.
    """

    tiles: Tiles
    cost: Float[Array, "T 1 c"]
    live: Bool[Array, "T 1 c"]
    variables: Both[Variables]
    is_equality: Bool[Array, "1 m 1"]
    worth: Float[Array, "T 1 c"]
    yields: Bool[Array, "1 m 1"]
    restoring: Bool[Array, ""]
    hinge: Bool[Array, "1 k 1"]
    care: Float[Array, "2"]
    sides: Both[tuple[int, ...]] = static()
    kinks: Both[int] = static()
    reacts: bool = static()
    diagonal: bool = static()
    parts: Parts = static()

    @property
    def softness(self) -> Float[Array, "1 m 1"]:
        return (self.restoring & self.yields).astype(self.cost.dtype)

    @classmethod
    def of(cls, problem: Staged) -> "Arena":
        model, scenarios, roles = problem.model, problem.scenarios, problem.lifted.roles
        shape = shape_for(scenarios.padded, problem.variables * problem.width)
        dtype, counts = problem.dtype, scenarios.real[:, None].astype(problem.dtype)
        chance = tiled(scenarios.weights[:, None] + _FAINTEST / problem.count, shape)
        counts = tiled(jnp.pad(counts, ((0, shape[0] * shape[1] - len(counts)), (0, 0))), shape)
        # An unlikely scenario may still hold x back, so its barrier has an even weight.
        worth = jax.lax.stop_gradient(jnp.maximum(chance, 1 / problem.count))
        owner, in_rows = model.owner_of_row[:, None], problem.lifted.in_rows
        written = np.arange(problem.rows) < problem.lifted.base.outputs.size

        def variables(own: np.ndarray) -> Variables:
            lower, upper = (jnp.asarray(a)[own][None, :, None] for a in (model.lower, model.upper))
            player = model.player_of_variable[own]
            faces = (owner < 0) | (owner == player[None, :])
            if in_rows:  # A row moves with its slopes, but has no say in them.
                faces &= ~(written[:, None] & roles.slope[own][None, :])
            faces = faces[None, :, :, None]
            given: Any = (roles.slope[own][None, :, None], player, None if faces.all() else faces)
            return Variables(lower, upper, lower < upper, *given)

        reacts = bool((roles.later & roles.original).any())
        meet = problem.lifted.balls[:, roles.later[roles.slope]].any()
        (tail, share), risks = (1, 0), model.numbers[1]
        if len(risks) == 1 and risks[0] is not None:
            tail, share = risks[0]
        diagonal = not (reacts or meet or any(slope.varies for slope in in_rows))
        k, small = roles.later.sum(), shape[0] * shape[1] * problem.variables**2 < _SMALL
        return cls(
            Tiles(counts * worth, problem.axes),
            chance / worth,
            tiled(scenarios.real[:, None], shape),
            both(variables, places(problem)),
            jnp.asarray(model.is_equality[None, :, None]),
            worth,
            jnp.asarray(written[None, :, None]),
            jnp.array(False),
            jnp.asarray(roles.hinge[roles.later][None, :, None]),
            jnp.array([1 - share, share / tail], dtype),
            Both((-1, 1), (-1, 1) if problem.capped else (-1,)),
            both(lambda at: int(roles.slope[at].sum()), places(problem)),
            reacts,
            diagonal,
            Parts.whole(k, problem.rows) if diagonal or small else parts_of(problem),
        )

    def aimed(self, aim: Int[Array, ""], live: Bool[Array, "T 1 c"]) -> "Arena":
        """The arena for this `Aim`, among these scenarios."""
        restoring, apart = aim == Aim.FEASIBILITY, aim == Aim.RECOURSE

        def jointly(own: Variables) -> Variables:
            if own.faces is None:
                return own
            return own._replace(faces=own.faces | (restoring & ~own.slope[:, None]))

        x, y = map(jointly, self.variables)
        free = y.free & ~(apart & self.hinge) & live
        return dataclasses.replace(
            self,
            cost=jnp.where(restoring, 0, jnp.where(apart, 1, self.cost)),
            live=live,
            variables=Both(x._replace(free=x.free & ~apart), y._replace(free=free)),
            restoring=restoring,
        )

    def freeing(self, free: Both[Array]) -> "Arena":
        """With only these variables free."""
        variables = both(lambda own, free: own._replace(free=free), self.variables, free)
        return dataclasses.replace(self, variables=variables)
