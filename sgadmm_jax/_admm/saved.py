"""Take from a run of ADMM what is needed to resume it, and put that back into another.

`solution.admm` carries a `Saved` from one solve to the next. The chord method's inverses are left
out, since they are large and change no iterate.

A *block* is the part of the game that one subgame solves, which is usually one scenario. There are
S of them, and each has a copy of c entries of x. The *layers* are what the adaptive method adds to
ADMM as Li et al. printed it: penalties that follow the game, Anderson acceleration and restarts.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from .._results.admm_state import Saved, SavedBlocks
from .._runtime.mesh import PerScenario
from .._runtime.scalars import Flag
from .algorithm import Iterate
from .anderson import HISTORY_SIZE, Anderson, Outcome
from .consensus import PerBlock, Shared
from .driver import Acceleration, Run
from .penalty import AdaptivePenalty
from .restarts import Restarts


class _CommonLayers(NamedTuple):
    """The arrays of the adaptive method that are the same for all blocks.

    Attributes:
        penalty: Those of an adaptive penalty.
        x: The consensus from which the next iteration starts.
        anderson: The state of the acceleration. Its history has only x and its step.
        restarts: When the run last began anew.
    """

    penalty: PyTree
    x: Shared
    anderson: Anderson
    restarts: Restarts | None


class _BlockLayers(NamedTuple):
    """The arrays of the adaptive method that have a row for each block.

    Attributes:
        penalty: Those of an adaptive penalty.
        duals: The duals from which the next iteration starts.
        admm_terms: lambda + rho (w - x) in the last subgames, where w is a block's copy of x.
        rings: The duals and the residuals in Anderson's history.
    """

    penalty: PyTree
    duals: PerBlock
    admm_terms: PerBlock
    rings: list[Float[Array, "S history c"]]


def saved_blocks(iterate: Iterate) -> PerScenario:
    """What is saved of each block. The wrapper lets a mesh share it out with the scenarios."""
    copies = iterate.copies
    return PerScenario(
        SavedBlocks(
            decisions=copies.decisions,
            multipliers=copies.multipliers,
            duals=iterate.duals,
            status=copies.status,
        )
    )


def save(run: Run, *, has_started: Flag) -> Saved:
    """All that is needed to resume a run. Unless it `has_started`, it is only a placeholder."""
    iterate = run.iterate
    common, per_block = _layers(run) or (None, None)
    return Saved(
        has_started=has_started,
        iteration=iterate.iteration,
        x=iterate.x,
        per_block=saved_blocks(iterate),
        layers=tuple(jax.tree.leaves(common)),
        layers_per_block=PerScenario(tuple(jax.tree.leaves(per_block))),
    )


def restore(blank: Run, saved: Saved) -> tuple[Run | None, bool]:
    """Put a saved run into a `blank` one, and say whether its layers had the right shapes.

    If they had not, the run keeps the blank layers. If x or the blocks had other shapes, there is
    nothing to resume, and the run is `None`.
    """
    wanted = save(blank, has_started=saved.has_started)
    if _shapes((saved.x, saved.per_block)) != _shapes((wanted.x, wanted.per_block)):
        return None, False
    given_shapes = _shapes((saved.layers, saved.layers_per_block))
    fits = given_shapes == _shapes((wanted.layers, wanted.layers_per_block))
    if not fits:
        saved = saved._replace(layers=wanted.layers, layers_per_block=wanted.layers_per_block)
    saved = jax.tree.map(lambda leaf, like: jnp.asarray(leaf, like.dtype), saved, wanted)

    blocks = saved.per_block.arrays
    copies = blank.iterate.copies._replace(
        decisions=blocks.decisions, multipliers=blocks.multipliers
    )
    iterate = blank.iterate._replace(
        x=saved.x, copies=copies, duals=blocks.duals, iteration=saved.iteration
    )
    return _with_layers(blank._replace(iterate=iterate), saved), fits


def _layers(run: Run) -> tuple[_CommonLayers, _BlockLayers] | None:
    """The arrays of the layers, or `None` for the method as printed, which has none."""
    acceleration = run.acceleration
    if acceleration is None:
        return None
    adaptive = run.rho if isinstance(run.rho, AdaptivePenalty) else None
    ring = acceleration.anderson.ring
    common = _CommonLayers(
        penalty=None if adaptive is None else adaptive.common,
        x=acceleration.x,
        anderson=acceleration.anderson._replace(ring=(ring.x, ring.x_step)),  # type: ignore[arg-type]
        restarts=run.restarts,
    )
    shape = (HISTORY_SIZE, *acceleration.duals.shape)
    per_block = _BlockLayers(
        penalty=None if adaptive is None else adaptive.per_block,
        duals=acceleration.duals,
        admm_terms=acceleration.admm_terms,
        rings=[flat.reshape(shape).swapaxes(0, 1) for flat in (ring.duals, ring.residual)],
    )
    return common, per_block


def _with_layers(run: Run, saved: Saved) -> Run:
    """The run with the saved arrays of its penalties and its acceleration."""
    if run.acceleration is None:
        return run
    leaves = [*saved.layers, *saved.layers_per_block.arrays]
    common, per_block = jax.tree.unflatten(jax.tree.structure(_layers(run)), leaves)

    rho = run.rho
    if isinstance(rho, AdaptivePenalty):
        rho = dataclasses.replace(rho, common=common.penalty, per_block=per_block.penalty)  # type: ignore[type-var]
    x, x_step = common.anderson.ring
    duals, residual = (
        by_block.swapaxes(0, 1).reshape(HISTORY_SIZE, per_block.duals.size)
        for by_block in per_block.rings
    )
    ring = Outcome(x=x, x_step=x_step, duals=duals, residual=residual)
    acceleration = Acceleration(
        x=common.x,
        duals=per_block.duals,
        admm_terms=per_block.admm_terms,
        anderson=common.anderson._replace(ring=ring),
    )
    return run._replace(rho=rho, acceleration=acceleration, restarts=common.restarts)


def _shapes(tree: object) -> list[tuple[int, ...]]:
    return [leaf.shape for leaf in jax.tree.leaves(tree)]
