"""What every family of the campaign provides, and the random draws that the families share.

Each family's game has one scalar *parameter*. Its problems are solved at zero, and the answer is
differentiated in it.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np


class Case(NamedTuple):
    """One problem, with what is known about it.

    Attributes:
        data: Its numbers, as a pytree.
        start: Where every variable starts.
        answer: The flat equilibrium, or `None` if the problem is infeasible.
        derivative: The derivative of the answer in the family's parameter, at zero.
        unit: The natural size of each variable, in which its errors are measured.
        traits: Words for what makes the problem hard, to sort failures by.
    """

    data: dict
    start: float
    answer: np.ndarray | None
    derivative: np.ndarray | None
    unit: np.ndarray
    traits: tuple[str, ...]

    @classmethod
    def infeasible(cls, *, data, start, unit, traits):
        return cls(data=data, start=start, answer=None, derivative=None, unit=unit, traits=traits)


class Family(NamedTuple):
    """Problems of one shape.

    Attributes:
        draw: Gives the `Case` of a random generator.
        solve: Takes the data, the start, the parameter and the options of `sg.solve`. It returns
            the solution, and its decisions in the order of `Case.answer`.
    """

    draw: Callable[[np.random.Generator], Case]
    solve: Callable


def choose_traits(rng, chances):
    """Some of the keys of `chances`, each with its own probability."""
    return tuple(trait for trait, chance in chances.items() if rng.random() < chance)


def scales(rng, shape):
    """Factors that differ by up to a million: either all spread out, or one apart from the rest."""
    if rng.random() < 0.6:
        return 10 ** rng.uniform(-3, 3, shape)
    factors = np.ones(shape)
    factors.flat[rng.integers(factors.size)] = 10 ** (rng.choice([-1, 1]) * rng.uniform(3, 6))
    return factors
