"""The games of `blocks`, written in each of the ways that a user could write them.

A *form* is one of `on_a_tree`, `in_two_stages`, `in_one_stage` and `written_out`. Given its first
two arguments, it is the `solve` of a `Family`. The first is the tree, as each block's parent, with
-1 for the root. The second says whether the game is curved.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np

import sgadmm_jax as sg

from . import blocks
from .family import Family
from .reference import LOWER


def star(children):
    """The parents of a root and its children."""
    return np.array([-1] + [0] * children)


def chain(stages):
    """The parents of a tree in which no block has two children."""
    return np.arange(stages) - 1


def uneven_tree(nodes):
    """The parents of a fixed random tree. Each is one of the eight blocks before its child."""
    rng = np.random.default_rng(0)
    return np.array([-1, *(rng.integers(max(0, k - 8), k) for k in range(1, nodes))])


def _at_parameter(data, parameter):
    """The data at this value of the parameter in which the answer is differentiated."""
    offset = data["offset"] + parameter * data["push"]
    return data | {"offset": offset, "limit": data["limit"] + parameter * data["shift"]}


def _natural(previous, current, block):
    """The parent's variables and the block's own, divided by their units. `None` is zero."""
    zeros = (jnp.zeros(2, block["unit"].dtype),) * 2
    return jnp.concatenate([*(previous or zeros), *(current or zeros)]) / block["unit"]


def _cost(player, curved, previous, current, block):
    """The player's cost in one block, whose gradient is its part of the block's pseudogradient."""
    u = _natural(previous, current, block)
    mine = np.flatnonzero(np.tile(blocks.PLAYER, 2) == player)
    matrix = block["matrix"][mine]
    quadratic = u[mine] @ (matrix @ u - matrix[:, mine] @ u[mine] / 2)
    if current is None:
        return quadratic
    # The other terms have only the player's variables in this block.
    here = slice(2 * player, 2 * player + 2)
    u = u[blocks.SIZE :][here]
    cost = quadratic + block["offset"][here] @ u
    utility = block["log"][here] @ jnp.log(u) if curved else 0
    return cost - utility


def _constraints(curved, previous, current, block):
    """A block's equality, and then its two inequalities."""
    u = _natural(previous, current, block)
    squares = block["bend"] * u[blocks.SIZE + blocks.PIVOT] ** 2 if curved else 0
    return block["row unit"] * (block["normal"] @ u + squares - block["limit"])


def _start(start, *shape):
    """Both players' first decisions, with these leading axes."""
    return (jnp.full((*shape, 2), start),) * 2


def _root_and_children(data):
    return jax.tree.map(lambda a: a[0], data), jax.tree.map(lambda a: a[1:], data)


def on_a_tree(parents, curved, data, start, parameter, **options):
    """A `MultistageGame`, in which each block is a node."""
    game = sg.MultistageGame(
        [functools.partial(_cost, player, curved) for player in range(2)],
        initial=None,
        constraints=lambda previous, x, block: _constraints(curved, previous, x, block)[1:],
        equalities=lambda previous, x, block: _constraints(curved, previous, x, block)[0],
        lower=LOWER,
    )
    tree = sg.ScenarioTree(parents, _at_parameter(data, parameter), data["chance"])
    solution = sg.solve(game, tree, _start(start), **options)
    return solution, jnp.hstack(solution.x).ravel()


def in_two_stages(parents, curved, data, start, parameter, **options):
    """A `TwoStageGame`, in which the root is the first stage and each child is a scenario."""
    root, children = _root_and_children(_at_parameter(data, parameter))

    def cost(player, x, y, child):
        return _cost(player, curved, None, x, root) + _cost(player, curved, x, y, child)

    def of_root_and_child(x, y, child):
        return jnp.stack([_constraints(curved, None, x, root), _constraints(curved, x, y, child)])

    game = sg.TwoStageGame(
        [functools.partial(cost, player) for player in range(2)],
        constraints=lambda x, y, child: of_root_and_child(x, y, child)[:, 1:],
        equalities=lambda x, y, child: of_root_and_child(x, y, child)[:, 0],
        lower=LOWER,
        recourse_lower=LOWER,
    )
    x0 = _start(start)
    solution = sg.solve(game, children, x0, y0=x0, weights=children["chance"], **options)
    return solution, jnp.append(jnp.hstack(solution.x), jnp.hstack(solution.y))


def in_one_stage(parents, curved, data, start, parameter, **options):
    """A `Game`, in which the children are scenarios with nothing to decide."""
    root, children = _root_and_children(_at_parameter(data, parameter))

    def cost(player, x, child):
        return _cost(player, curved, None, x, root) + _cost(player, curved, x, None, child)

    def inequalities(x, child):
        return _constraints(curved, None, x, root)[1:], _constraints(curved, x, None, child)[1:]

    game = sg.Game(
        [functools.partial(cost, player) for player in range(2)],
        constraints=inequalities,
        equalities=lambda x, _: _constraints(curved, None, x, root)[0],
        lower=LOWER,
    )
    solution = sg.solve(game, children, _start(start), weights=children["chance"], **options)
    return solution, jnp.hstack(solution.x)


def written_out(parents, curved, data, start, parameter, **options):
    """One `Game` with no scenarios, whose players decide all blocks at once."""
    data = _at_parameter(data, parameter)
    probabilities = [data["chance"][0]]  # Of reaching each block.
    for block in range(1, len(parents)):
        is_only_child = (parents == parents[block]).sum() == 1
        chance = 1 if is_only_child else data["chance"][block]
        probabilities.append(probabilities[parents[block]] * chance)

    def for_each_block(function, x):
        previous = tuple(jnp.vstack([0 * part[:1], part[parents[1:]]]) for part in x)
        return jax.vmap(function)(previous, x, data)

    def cost(player, x, _):
        return jnp.stack(probabilities) @ for_each_block(
            functools.partial(_cost, player, curved), x
        )

    game = sg.Game(
        [functools.partial(cost, player) for player in range(2)],
        constraints=lambda x, _: for_each_block(functools.partial(_constraints, curved), x)[:, 1:],
        equalities=lambda x, _: for_each_block(functools.partial(_constraints, curved), x)[:, 0],
        lower=LOWER,
    )
    solution = sg.solve(game, None, _start(start, len(parents)), **options)
    return solution, jnp.hstack(solution.x).ravel()


def _affine_and_curved(name, form, parents, **options):
    """The affine and the curved family of this form, by name. The options go to `blocks.draw`."""
    return {
        f"{kind} {name}": Family(
            draw=functools.partial(blocks.draw, parents=parents, curved=curved, **options),
            solve=functools.partial(form, parents, curved),
        )
        for kind, curved in (("affine", False), ("curved", True))
    }


FAMILIES = {
    **_affine_and_curved("game", in_one_stage, star(200), children_decide=False),
    **_affine_and_curved("dense game", written_out, star(3), may_be_impossible=False),
    **_affine_and_curved("two stages", in_two_stages, star(20)),
    **_affine_and_curved("tree", on_a_tree, uneven_tree(30)),
    **_affine_and_curved("chain", on_a_tree, chain(40)),
    **_affine_and_curved("sparse game", written_out, chain(155)),
}
