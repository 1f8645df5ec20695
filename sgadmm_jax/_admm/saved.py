"""Take from a run of ADMM what is needed to resume it, and put that back into another.

`solution.admm` carries a `Saved` from one solve to the next. The chord method's inverses are left
out, since they are large and change no iterate.
"""

import dataclasses

import jax
import jax.numpy as jnp

from .._results.admm_state import Saved
from .._runtime.mesh import PerScenario
from .._runtime.scalars import Flag
from .anderson import HISTORY_SIZE, Outcome
from .driver import Acceleration, Run
from .penalty import AdaptivePenalty


def save(run: Run, *, has_started: Flag) -> Saved:
    iterate, copies = run.iterate, run.iterate.copies
    common, per_block = _layers(run)
    return Saved(
        has_started=has_started,
        iteration=iterate.iteration,
        x=iterate.x,
        per_block=PerScenario((copies.decisions, copies.multipliers, iterate.duals, copies.status)),
        layers=tuple(jax.tree.leaves(common)),
        layers_per_block=PerScenario(tuple(jax.tree.leaves(per_block))),
    )


def restore(blank: Run, saved: Saved) -> tuple[Run | None, bool]:
    """The saved run, or `None` if its blocks had other shapes. It also says if the layers fit."""
    wanted = save(blank, has_started=saved.has_started)
    if _shapes((saved.x, saved.per_block)) != _shapes((wanted.x, wanted.per_block)):
        return None, False
    given_shapes = _shapes((saved.layers, saved.layers_per_block))
    fits = given_shapes == _shapes((wanted.layers, wanted.layers_per_block))
    if not fits:
        saved = saved._replace(layers=wanted.layers, layers_per_block=wanted.layers_per_block)
    saved = jax.tree.map(lambda leaf, like: jnp.asarray(leaf, like.dtype), saved, wanted)

    decisions, multipliers, duals, _ = saved.per_block.arrays
    copies = blank.iterate.copies._replace(decisions=decisions, multipliers=multipliers)
    iterate = blank.iterate._replace(
        x=saved.x, copies=copies, duals=duals, iteration=saved.iteration
    )
    return _with_layers(blank._replace(iterate=iterate), saved), fits


def _layers(run: Run) -> tuple[tuple, tuple]:
    """The layers' arrays that are the same for all blocks, and those with a row for each."""
    if (acceleration := run.acceleration) is None:
        return (), ()
    rho = (run.rho.common, run.rho.per_block) if isinstance(run.rho, AdaptivePenalty) else ((), ())
    ring, shape = acceleration.anderson.ring, (HISTORY_SIZE, *acceleration.duals.shape)
    rings = [rows.reshape(shape).swapaxes(0, 1) for rows in (ring.duals, ring.residual)]
    anderson = acceleration.anderson._replace(ring=(ring.x, ring.x_step))  # type: ignore[arg-type]
    common = (rho[0], acceleration.x, anderson, run.restarts)
    return common, (rho[1], acceleration.duals, acceleration.forces, rings)


def _with_layers(run: Run, saved: Saved) -> Run:
    """The reverse of `_layers`."""
    if run.acceleration is None:
        return run
    leaves = [*saved.layers, *saved.layers_per_block.arrays]
    common, per_block = jax.tree.unflatten(jax.tree.structure(_layers(run)), leaves)
    rho_common, x, anderson, restarts = common
    rho_per_block, duals, forces, rings = per_block

    rho = run.rho
    if isinstance(rho, AdaptivePenalty):
        rho = dataclasses.replace(rho, common=rho_common, per_block=rho_per_block)  # type: ignore[type-var]
    rings = [rows.swapaxes(0, 1).reshape(HISTORY_SIZE, duals.size) for rows in rings]
    anderson = anderson._replace(ring=Outcome(*anderson.ring, *rings))
    acceleration = Acceleration(x=x, duals=duals, forces=forces, anderson=anderson)
    return run._replace(rho=rho, acceleration=acceleration, restarts=restarts)


def _shapes(tree: object) -> list[tuple[int, ...]]:
    return [leaf.shape for leaf in jax.tree.leaves(tree)]
