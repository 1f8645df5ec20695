"""The back end for a scenario tree: an arrow in which each block's x is part of its parent's y.

As in `arrow`, eliminating the multipliers leaves A = H + B' W J + D in the variables. Here H is the
Hessian, J the constraints' Jacobian, B the multiplier Jacobian, D the diagonal that `factor` is
given, and W = D_m^-1. Eliminating the y of block j then leaves its Schur complement

    S_j = A_xx - A_xy A_yy^-1 A_yx.

That is multiplied by the weight w_j of the block's link, and added to its parent's A_yy. So the
blocks are eliminated from the leaves to the root, one level at a time. A solve substitutes up to
the root and back down. `links` runs these sweeps, and `_extensive.linearise` builds a `Tree`.

The x of a flat vector is what the root sees as its parent's decisions. It has no equations, and is
always fixed. All S blocks lie in one tile. Each has n entries in x, k in y, and m constraints.
"""

import dataclasses
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from .._runtime.arrays import positive_or
from .._runtime.control import linear_with_transpose, update_small_if
from .._runtime.scalars import Flag
from .arrow import Arrow, UnscaledDiagonal
from .coupling import Coupling
from .elimination import ConstraintJacobian, Elimination, eliminate_blocks, weighted_product
from .ldu import Factors
from .links import Links, Window
from .parts import IndexGroups, Parts
from .system import Factorisation, PerConstraint, PerVariable, Vector
from .tiles import ByStage, map_stages, materialise, matmul, matvec, vecmat

# An inherited cost scale stays below this power of the largest float, so that products stay finite.
_MOST_INHERITED_POWER = 0.7


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Tree(Arrow):
    """A KKT matrix with a dense block for each node of a tree.

    It has the fields of an `Arrow`, with these differences. `xx` has a matrix for each block, which
    is what that block adds to its parent's Hessian before weighting. `parts` is a single part. The
    weights in `tiles` serve only for sums and means, since the equations use those of the links.

    Attributes:
        links: Each block's parent, and the weight with which it enters that parent's equations.
        states: The entries of x in which any matrix can be nonzero. The Schur complements are
            formed in these alone.
    """

    links: Links
    states: tuple[int, ...]

    def first_stage_of_block(self, one_block: ByStage[Array]) -> Float[Array, "1 n 1"]:
        return self.links.take_linked(one_block.y, 1)

    def without_derivatives(self) -> Self:
        links = self.links.without_derivatives()
        return dataclasses.replace(super().without_derivatives(), links=links)

    # A product takes three steps. Each block fetches its x from its parent, multiplies by its
    # matrices, and then adds its terms in x to its parent's equations.

    def _x_of_blocks(self, step: ByStage[Array]) -> Float[Array, "1 n S"]:
        return self.links.parent_decisions(step.x[0, :, 0], step.y[0].T).T[None]

    def _block_hessian_terms(self, step: ByStage[Array]) -> ByStage[Array]:
        """Each block's terms of H step, in the equations of its x and of its y."""
        x = self._x_of_blocks(step)
        return ByStage(
            x=matvec(self.xx, x) + matvec(self.xy, step.y),
            y=matvec(self.yx, x) + matvec(self.yy, step.y),
        )

    def _block_multiplier_terms(self, multipliers: Float[Array, "1 m S"]) -> ByStage[Array]:
        """Each block's terms of B' multipliers, in the equations of its x and of its y."""
        return ByStage(
            x=vecmat(multipliers, self.multiplier_jacobian.x.values),
            y=vecmat(multipliers, self.multiplier_jacobian.y),
        )

    def _add_to_parents(self, terms: ByStage[Array]) -> ByStage[Array]:
        """Whole equations from each block's terms. Those of the root's x are zero."""
        from_children = self.links.sum_from_children(terms.x[0].T, self.sizes[1]).T[None]
        return ByStage(x=jnp.zeros_like(terms.x[:, :, :1]), y=terms.y + from_children)

    def hessian_times(self, step: ByStage[Array]) -> ByStage[Array]:
        return self._add_to_parents(self._block_hessian_terms(step))

    def _minus_jacobian_times(self, step: ByStage[Array]) -> Float[Array, "1 m S"]:
        from_x = matvec(self.minus_jacobian.x.values, self._x_of_blocks(step))
        return from_x + matvec(self.minus_jacobian.y, step.y)

    def _multiplier_term(self, multipliers: Float[Array, "1 m S"]) -> ByStage[Array]:
        return self._add_to_parents(self._block_multiplier_terms(multipliers))

    def _stationarity_terms(
        self, step: ByStage[Array], multipliers: Float[Array, "1 m S"]
    ) -> ByStage[Array]:
        hessian_terms = self._block_hessian_terms(step)
        multiplier_terms = self._block_multiplier_terms(multipliers)
        return self._add_to_parents(map_stages(jnp.add, hessian_terms, multiplier_terms))

    def transpose_for_multipliers(self, values: PerVariable) -> PerConstraint:
        """B values. A multiplier acts on its parent's equations with the weight of its link."""
        stages = self._split_variables(values)
        weighted_x = self._x_of_blocks(stages) * self.links.table.weight[None, None]
        from_x = matvec(self.multiplier_jacobian.x.values, weighted_x)
        return (from_x + matvec(self.multiplier_jacobian.y, stages.y)).ravel()

    def inherited_cost_scales(self, cost_scales: PerVariable) -> PerVariable:
        """Hand the largest cost scale of each block down to all the blocks below it.

        A child's terms count for its parent only with the weight w of its link. So a block needs

            needed = max(its own largest cost scale, its parent's needed / w).
        """
        x, y = self._split_variables(cost_scales)
        limit = float(jnp.finfo(cost_scales.dtype).max) ** _MOST_INHERITED_POWER
        weight = positive_or(self.links.table.weight, 1)[:, None]

        def hand_down(largest: Float[Array, "S 1"]) -> Float[Array, "S 1"]:
            def visit(window: Window, needed_by_parents: Array) -> Array:
                inherited = jnp.minimum(needed_by_parents / window.slice_of(weight, 0), limit)
                return jnp.maximum(window.slice_of(largest, 0), inherited)

            return self.links.sweep_down(visit, largest)

        has_any = self.largest(cost_scales) > 0
        needed = update_small_if(has_any, hand_down, y[0].max(0)[:, None])
        return self._join([jnp.zeros_like(x), jnp.broadcast_to(needed.T[None], y.shape)])

    # Solving.

    def factor(self, diagonal: Vector, convexify: Flag | None) -> Factorisation:
        """Eliminate the blocks from the leaves to the root."""
        assert self.parts is not None
        order = self.parts.variables
        linked_states = tuple(self.links.linked[state] for state in self.states)
        links = dataclasses.replace(self.links, linked=linked_states)
        unscaled = self._unscale_diagonal(diagonal)
        elimination = self._eliminate_upward(links, self.parts, unscaled, convexify)
        transposed = elimination.transposed()
        weight = links.table.weight
        ones = jnp.ones_like(weight)

        def solve_for_y(rhs: Float[Array, "1 k S"]) -> Float[Array, "1 k S"]:
            return _substitute(links, order, elimination, rhs, up_weight=weight, down_weight=ones)

        def solve_transposed(rhs: Float[Array, "1 k S"]) -> Float[Array, "1 k S"]:
            # On a mesh, the copies of a top block pool their right-hand sides, and each then gets
            # an equal part of the solution.
            rhs = links.sum_top_over_devices(rhs[0].T).T[None]
            dy = _substitute(links, order, transposed, rhs, up_weight=ones, down_weight=weight)
            return dy / links.devices_per_block[None, None]

        def solve(rhs: Vector) -> Vector:
            """Solve A dy = r_y - B' W r_m, and recover the multipliers dm = W (r_m + J dy)."""
            weights = unscaled.constraint_weights
            rhs_x, rhs_y, rhs_m = self._rescale_equations(self.split(rhs), power=1)
            reduced_rhs = rhs_y - self._multiplier_term(weights * rhs_m).y
            reduced_rhs = jnp.where(unscaled.is_free.y, reduced_rhs, 0)
            # If JAX transposed the sweeps itself, each window would touch all blocks.
            dy = linear_with_transpose(solve_for_y, solve_transposed, reduced_rhs)
            dx = 0 * rhs_x
            dm = weights * (rhs_m - self._minus_jacobian_times(ByStage(x=dx, y=dy)))
            return self._join(self._rescale_unknowns([dx, dy, dm], power=-1))

        return Factorisation(solve=solve, shift=jnp.zeros((), diagonal.dtype))

    def _eliminate_upward(
        self, links: Links, parts: Parts, diagonal: UnscaledDiagonal, convexify: Flag | None
    ) -> Elimination:
        """The `Elimination` of every window. Here x and the `links` have only the states."""
        n, k = len(self.states), self.sizes[1]
        weight = links.table.weight
        all_xx = self._take_states(self._take_states(self.xx, axis=2), axis=1)
        all_blocks = self._blocks(diagonal)._replace(
            xy=self._take_states(self.xy, axis=1),
            yx=self._take_states(self.yx, axis=2),
            minus_jacobian=self._jacobian_in_states(self.minus_jacobian),
            multiplier_jacobian=self._jacobian_in_states(self.multiplier_jacobian),
        )

        def eliminate_window(
            window: Window, from_children: Float[Array, "width n*n"]
        ) -> tuple[Float[Array, "width n*n"], Elimination]:
            """Add the children's Schur complements to A_yy, and send w S on to the parents."""
            blocks = jax.tree.map(window.slice_of, all_blocks)
            children_term = links.embed_linked(from_children.T.reshape(1, n, n, -1), k, axes=(1, 2))
            blocks = blocks._replace(yy=blocks.yy + children_term)
            elimination = eliminate_blocks(blocks, parts=parts, convexify=convexify)

            constraint_term = weighted_product(  # B_x' W J_x
                blocks.multiplier_jacobian.x.values[:, None],
                blocks.minus_constraint_weights[:, None],
                blocks.minus_jacobian.x.values[:, None],
            )
            y_term = matmul(  # A_xy A_yy^-1 A_yx
                elimination.bottom_border.swapaxes(2, 3),
                elimination.factors.inverse_pivots[:, :, :, None] * elimination.right_border,
            )
            schur = constraint_term + (window.slice_of(all_xx)[:, None] - y_term)
            flat_schur = materialise(schur).reshape(n * n, -1).T
            return window.slice_of(weight)[:, None] * flat_schur, elimination

        dtype = diagonal.constraint_weights.dtype
        shapes = jax.eval_shape(lambda: _blank_elimination(n, k, links.width, dtype))
        return links.sweep_up(eliminate_window, size=n * n, result_like=shapes)

    def _take_states(self, values: Array, *, axis: int) -> Array:
        """Of the n entries of x along an axis, those that are states."""
        return jnp.take(values, np.array(self.states, np.int32), axis, mode="clip")

    def _jacobian_in_states(self, jacobian: ConstraintJacobian) -> ConstraintJacobian:
        return jacobian._replace(x=Coupling(values=self._take_states(jacobian.x.values, axis=2)))


def _blank_elimination(n: int, k: int, width: int, dtype: DTypeLike) -> Elimination:
    """Zeros in the shapes of one window's `Elimination`, which has one tile and one part."""

    def zeros(*shape: int) -> Array:
        return jnp.zeros((1, 1, *shape, width), dtype)

    return Elimination(
        factors=Factors(packed=zeros(k, k), inverse_pivots=zeros(k)),
        right_border=zeros(k, n),
        bottom_border=zeros(k, n),
    )


def _substitute(
    links: Links,
    order: IndexGroups,
    elimination: Elimination,
    rhs: Float[Array, "1 k S"],
    *,
    up_weight: Float[Array, " S"],
    down_weight: Float[Array, " S"],
) -> Float[Array, "1 k S"]:
    """Solve A dy = rhs, given the `elimination` of every window, with its factors A_yy = L P U.

    From the leaves to the root, each block computes v = P^-1 L^-1 (rhs + what its children sent).
    It sends -up_weight (A_xy U^-1) v to its parent.

    From the root to the leaves, each block takes dx as down_weight times the linked part of its
    parent's dy. It computes dy = U^-1 (v - P^-1 L^-1 A_yx dx).

    For A itself, the weights of the links apply on the way up. For its transpose they apply on the
    way down. `order` is the order in which the entries of y became pivots.
    """
    k, n = elimination.right_border.shape[3:5]

    def substitute_forward(window: Window, from_children: Array) -> tuple[Array, Array]:
        factors = window.load(elimination.factors)
        total = window.slice_of(rhs) + links.embed_linked(from_children.T[None], k, axes=(1,))
        v = factors.inverse_pivots * factors.solve_lower(order.split(total))
        terms = vecmat(v[:, 0], window.load(elimination.bottom_border)[:, 0])
        return -window.slice_of(up_weight)[:, None] * terms[0].T, v

    one_v = elimination.factors.inverse_pivots[0]
    all_v = links.sweep_up(substitute_forward, size=n, result_like=one_v)

    def substitute_back(window: Window, parent_dy: Array) -> Array:
        factors = window.load(elimination.factors)
        dx = links.take_linked(parent_dy, 1) * window.slice_of(down_weight)[:, None]
        right_border = window.load(elimination.right_border)[:, 0]
        from_x = matvec(right_border, materialise(dx.T[None]))[:, None]
        dy = factors.solve_upper(window.load(all_v) - factors.inverse_pivots * from_x)
        return order.join(dy)[0].T

    return links.sweep_down(substitute_back, jnp.zeros_like(rhs[0].T)).T[None]
