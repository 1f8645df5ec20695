"""The lifted game of one node of a tree, with nested CVaR.

A player with a tail alpha and a weight w values a node at its cost, plus the risk of its children's
values. That is a linear programme, so it is a saddle point. The player picks a threshold t for each
node's children. The last player picks the node's weight q, and the part u of its parent's weight
that lies in the tail. With primes for the parent, the node's term is

    q cost + w t' (q' - u / alpha),   where   0 <= u <= q',   q = (1 - w) q' + w u / alpha.

The multiplier of that equality is the node's value.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from .._problem.layout import Layout
from .._problem.model import Structure
from .._tracing.traced import ArraySpec
from .lifted import Lifted, Roles

# Each added variable's bounds and start. Above the root, t' is zero and q' is one.
_ADDED = {
    "t'": (0, 0, 0),
    "t": (-np.inf, np.inf, 0),
    "q'": (1, 1, 1),
    "q": (0, np.inf, 1),
    "u": (0, np.inf, 0.5),
}


class Nested(Lifted):
    """A scenario is a pair: the node's data, and whether it is the root.

    Attributes:
        nested: The players that have a `CVaR`.
    """

    all_vary = True

    def __init__(self, base: Structure, averse: tuple[bool, ...]) -> None:
        self.nested = np.flatnonzero(averse).tolist()
        super().__init__(base, (False,) * len(averse))

    def _raised(self, player: int) -> bool:
        return player in self.nested

    @functools.cached_property
    def _kinds(self) -> np.ndarray:
        """What each variable is: the user's, a slope, or one of those above."""
        sizes, count = self.base.decisions.part_sizes, len(self.nested)
        own = [["own"] * size + ["t'", "t"] * (k in self.nested) for k, size in enumerate(sizes)]
        return np.concatenate(
            [*own, np.repeat(["q'", "q", "u", "slope"], [count] * 3 + [self.num_subgradients])]
        )

    @functools.cached_property
    def roles(self) -> Roles:
        original, slope = self._kinds == "own", self._kinds == "slope"
        later, boxed = ~np.isin(self._kinds, ["t'", "q'"]), np.zeros_like(slope)
        later[original] = self.base.is_recourse
        boxed[slope] = ~self.balls.any(0)
        return Roles(later, original, slope, np.zeros_like(slope), boxed)

    @property
    def added(self) -> np.ndarray:
        table = super().added
        for kind, numbers in _ADDED.items():
            table[:, self._kinds == kind] = np.array(numbers)[:, None]
        return table

    @property
    def linked(self) -> tuple[int, ...]:
        """Those of a node's variables that its children see."""
        own = self._kinds[self.roles.is_recourse]
        return tuple(np.flatnonzero(np.isin(own, ["own", "t", "q"])).tolist())

    def _structure(self) -> Structure:
        if not self.nested:
            return super()._structure()
        base, players, each = (
            self.base,
            len(self.is_risk_averse),
            ArraySpec((len(self.nested),), None),
        )
        decisions: list[Any] = [
            (own, (ArraySpec((), None),) * 2 if k in self.nested else None)
            for k, own in enumerate(base.decisions.specs)
        ]
        decisions.append((each, each, each, ArraySpec((self.num_subgradients,), None)))
        outputs = Layout.of((*base.outputs.specs, (ArraySpec((self.norms,), None), each, each)))
        equal = outputs.part_of_entry == 1
        equal[-len(self.nested) :] = True
        names = (*base.names[:players], "a risk", *base.names[players:], "a risk")
        return Structure(self, Layout.of(tuple(decisions)), outputs, names, False, tuple(equal))

    def call(self, which: int, numbers: Any, *arguments: PyTree) -> PyTree:
        decisions, (theta, is_root) = arguments
        if not self.nested:
            return super().call(which, numbers, decisions, theta)
        (before, weight, tail, slopes), players = decisions[-1], len(self.is_risk_averse)
        neutral, risks = (*decisions[:-1], slopes), numbers[1]

        def attitude(k: int) -> tuple[Any, Any]:
            return risks[k][0], jnp.where(is_root, 0, risks[k][1])

        def cost(k: int) -> Any:
            plain = self._original(k, numbers, neutral, theta)[0]
            if risks[k] is None:
                return plain
            j, (alpha, w) = self.nested.index(k), attitude(k)
            return weight[j] * plain + w * decisions[k][1][0] * (before[j] - tail[j] / alpha)

        if which < players:
            return cost(which)
        if which == players:
            kinks = super().call(which, numbers, neutral, theta) if self.num_subgradients else 0
            return kinks - sum(map(cost, self.nested))
        if which <= len(self.kinks):
            return self._original(which - 1, numbers, neutral, theta)[0]
        balls = super().call(which, numbers, neutral, theta) if self.norms else slopes[:0]
        alpha, w = jax.tree.map(lambda *own: jnp.stack(own), *map(attitude, self.nested))
        return balls, tail - before, weight - (1 - w) * before - w * tail / alpha
