"""The games of `blocks`, written in each of the ways that a user could write them."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

import sgadmm_jax as sg

from . import blocks
from .family import Family
from .reference import LOWER


def star(children):
    """Each block's parent, which is -1 for the root. `chain` and `uneven_tree` give the same."""
    return np.array([-1] + [0] * children)


def chain(stages):
    return np.arange(stages) - 1


def uneven_tree(nodes):
    rng = np.random.default_rng(0)
    return np.array([-1, *(rng.integers(max(0, k - 8), k) for k in range(1, nodes))])


def _moved(data, parameter):
    """The data at this value of the parameter in which the answer is differentiated."""
    offset = data["offset"] + parameter * data["push"]
    return data | {"offset": offset, "limit": data["limit"] + parameter * data["shift"]}


def _natural(previous, own, block):
    """The parent's variables and the block's own, in their natural units. `None` is zero."""
    zeros = (jnp.zeros(2, block["unit"].dtype),) * 2
    return jnp.concatenate([*(previous or zeros), *(own or zeros)]) / block["unit"]


def _cost(player, curved, previous, own, block):
    """The player's cost in one block. Its gradient is that player's rows of the block's matrix."""
    u, mine = _natural(previous, own, block), np.flatnonzero(np.tile(blocks.PLAYER, 2) == player)
    matrix = block["matrix"][mine]
    quadratic = u[mine] @ (matrix @ u - matrix[:, mine] @ u[mine] / 2)
    if own is None:
        return quadratic
    here = slice(2 * player, 2 * player + 2)
    u = u[blocks.SIZE :][here]
    return (
        quadratic + block["offset"][here] @ u - (block["log"][here] @ jnp.log(u) if curved else 0)
    )


def _rows(curved, previous, own, block):
    """A block's equality, and then its two inequalities."""
    u = _natural(previous, own, block)
    squares = block["bend"] * u[blocks.SIZE + blocks.PIVOT] ** 2 if curved else 0
    return block["row unit"] * (block["normal"] @ u + squares - block["limit"])


def _start(start, *shape):
    return (jnp.full((*shape, 2), start),) * 2


def _root_and_children(data):
    return jax.tree.map(lambda a: a[0], data), jax.tree.map(lambda a: a[1:], data)


def on_a_tree(parents, curved, data, start, parameter, **options):
    game = sg.MultistageGame(
        [functools.partial(_cost, player, curved) for player in range(2)],
        initial=None,
        constraints=lambda *at: _rows(curved, *at)[1:],
        equalities=lambda *at: _rows(curved, *at)[0],
        lower=LOWER,
    )
    tree = sg.ScenarioTree(parents, _moved(data, parameter), data["chance"])
    solution = sg.solve(game, tree, _start(start), **options)
    return solution, jnp.hstack(solution.x).ravel()


def in_two_stages(parents, curved, data, start, parameter, **options):
    """The root is the first stage, and each child is a scenario."""
    root, children = _root_and_children(_moved(data, parameter))

    def cost(player, x, y, child):
        return _cost(player, curved, None, x, root) + _cost(player, curved, x, y, child)

    def rows(x, y, child):
        return jnp.stack([_rows(curved, None, x, root), _rows(curved, x, y, child)])

    game = sg.TwoStageGame(
        [functools.partial(cost, player) for player in range(2)],
        constraints=lambda *at: rows(*at)[:, 1:],
        equalities=lambda *at: rows(*at)[:, 0],
        lower=LOWER,
        recourse_lower=LOWER,
    )
    x0 = _start(start)
    solution = sg.solve(game, children, x0, y0=x0, weights=children["chance"], **options)
    return solution, jnp.append(jnp.hstack(solution.x), jnp.hstack(solution.y))


def in_one_stage(parents, curved, data, start, parameter, **options):
    """The children are scenarios with nothing to decide."""
    root, children = _root_and_children(_moved(data, parameter))

    def cost(player, x, child):
        return _cost(player, curved, None, x, root) + _cost(player, curved, x, None, child)

    game = sg.Game(
        [functools.partial(cost, player) for player in range(2)],
        lambda x, child: (_rows(curved, None, x, root)[1:], _rows(curved, x, None, child)[1:]),
        equalities=lambda x, _: _rows(curved, None, x, root)[0],
        lower=LOWER,
    )
    solution = sg.solve(game, children, _start(start), weights=children["chance"], **options)
    return solution, jnp.hstack(solution.x)


def written_out(parents, curved, data, start, parameter, **options):
    """One `Game` with no scenarios, whose players decide all blocks at once."""
    data, reached = _moved(data, parameter), [data["chance"][0]]
    for block in range(1, len(parents)):
        only_child = (parents == parents[block]).sum() == 1
        reached.append(reached[parents[block]] * (1 if only_child else data["chance"][block]))

    def each_block(function, x):
        previous = tuple(jnp.vstack([0 * own[:1], own[parents[1:]]]) for own in x)
        return jax.vmap(function)(previous, x, data)

    def cost(player, x, _):
        return jnp.stack(reached) @ each_block(functools.partial(_cost, player, curved), x)

    game = sg.Game(
        [functools.partial(cost, player) for player in range(2)],
        constraints=lambda x, _: each_block(functools.partial(_rows, curved), x)[:, 1:],
        equalities=lambda x, _: each_block(functools.partial(_rows, curved), x)[:, 0],
        lower=LOWER,
    )
    solution = sg.solve(game, None, _start(start, len(parents)), **options)
    return solution, jnp.hstack(solution.x).ravel()


def _family(form, parents, curved, **limits):
    return Family(
        draw=functools.partial(blocks.draw, parents=parents, curved=curved, **limits),
        solve=functools.partial(form, parents, curved),
    )


def _both(name, form, parents, **limits):
    return {
        f"affine {name}": _family(form, parents, False, **limits),
        f"curved {name}": _family(form, parents, True, **limits),
    }


FAMILIES = {
    **_both("game", in_one_stage, star(200), children_decide=False),
    **_both("dense game", written_out, star(3), may_be_impossible=False),
    **_both("two stages", in_two_stages, star(20)),
    **_both("tree", on_a_tree, uneven_tree(30)),
    **_both("chain", on_a_tree, chain(40)),
    **_both("sparse game", written_out, chain(155)),
}
