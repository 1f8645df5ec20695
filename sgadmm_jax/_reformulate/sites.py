"""Find the kinks of a traced function, and the steps at which it or its slope may jump."""

import enum
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from .._tracing.graph import Graph, Operand, Step, scan_parts
from .._tracing.primitives import COMPARISONS, LINEAR, PRODUCTS, SMOOTH
from .._tracing.reader import Reader
from .._tracing.rules import CUSTOM, has_tangent
from .squares import Squares, modulus, squares_of

_PAIRWISE = {"abs": 1, "max": 1, "min": 1, "clamp": 2}  # Kinks in each entry.
_KINKS = {*_PAIRWISE, "reduce_max", "reduce_min"}
# Steps that a kink shows through. A square or a `where` usually rounds it off, or hides it.
_PLAIN = (LINEAR | PRODUCTS | {"div", "convert_element_type"}) - {"select_n"}
_KEEP_SIGN = {"add", "mul", "reduce_sum", "reshape", "broadcast_in_dim", "convert_element_type"}
_WORDS = dict.fromkeys(COMPARISONS, "a comparison") | {
    "rem": "a remainder",
    "convert_element_type": "a conversion to integers",
}
_ROOTS = {"sqrt": "a root", "cbrt": "a root", "pow": "a power"}


class Trait(enum.Flag):
    """What is known of a value."""

    MOVES = enum.auto()  # With the decisions.
    SLOPED = enum.auto()  # Its derivative says so, as it does not behind `stop_gradient`.
    VARIES = enum.auto()  # From one scenario to the next.
    KINKED = enum.auto()  # It is a sum of kinks, times other things.


DECISION = Trait.MOVES | Trait.SLOPED


class Slopes(NamedTuple):
    """Variables that pick a kink's subgradient.

    Attributes:
        ball: 0 for weights between zero and one. Otherwise so many in a row form a vector of at
            most unit length.
    """

    size: int
    varies: bool
    ball: int


class Site(NamedTuple):
    """A step with a kink, or with kinks in its bodies. A norm has its `squares`."""

    slopes: tuple[Slopes, ...]
    bodies: tuple["Kinks", ...] = ()
    squares: Squares | None = None

    @property
    def size(self) -> int:
        return sum(own.size for own in self.slopes)


class Kinks(NamedTuple):
    """What a graph holds that is not smooth.

    Attributes:
        sites: By the number of their step.
        outputs: The traits of its outputs.
        jumps: In words, the steps at which it or its slope may jump, and all that are not known.
        roots: Those that may have a kink with no derivative, which is never taken for an answer.
    """

    sites: dict[int, Site]
    outputs: tuple[Trait, ...]
    jumps: frozenset[str]
    roots: frozenset[str]

    @property
    def slopes(self) -> tuple[Slopes, ...]:
        return tuple(own for site in self.sites.values() for own in site.slopes)

    @property
    def size(self) -> int:
        return sum(site.size for site in self.sites.values())


def find_kinks(
    graph: Graph, traits: Sequence[Trait], shapes: Sequence[tuple[int, ...]], in_rule: bool = False
) -> Kinks:
    """For inputs with these traits and shapes.

    Inside a rule a function with a rule is only evaluated, and is continuous by its own account.
    """
    search, steering = _Search(traits, shapes), _steering(graph, len(traits))
    for k, step in enumerate(graph.steps):
        search.visit(k, step, k in steering and not (in_rule and step.kind in CUSTOM))
    outputs = tuple(map(search.trait, graph.outputs))
    return Kinks(search.sites, outputs, frozenset(search.jumps), frozenset(search.roots))


class _Search:
    """What is known of a graph's values so far."""

    def __init__(self, traits: Sequence[Trait], shapes: Sequence[tuple[int, ...]]) -> None:
        self.traits, self.shapes = list(traits), list(shapes)
        self.squares: dict[Operand, Squares] = {}
        self.rounded: set[Operand] = set()  # Those among them with a part that never moves.
        self.positive: set[Operand] = set()
        self.complex: set[Operand] = set()
        self.sites: dict[int, Site] = {}
        self.jumps: set[str] = set()
        self.roots: set[str] = set()

    def trait(self, operand: Operand) -> Trait:
        return self.traits[operand] if isinstance(operand, int) else Trait(0)

    def shape(self, operand: Any) -> tuple[int, ...]:
        if isinstance(operand, int):
            return self.shapes[operand]
        return getattr(getattr(operand, "value", operand), "shape", ())

    def visit(self, k: int, step: Step, steering: bool) -> None:
        trait = _any(list(map(self.trait, step.operands)))
        if step.kind == "stop_gradient" or Trait.MOVES not in trait:
            results = [trait & (Trait.MOVES | Trait.VARIES)] * len(step.results)
        elif step.bodies and step.kind not in CUSTOM:
            results = self._through(k, step)
        else:
            results = [self._plain(k, step, trait, steering and Trait.SLOPED in trait)]
            results *= len(step.results)
        self._note(step, trait)
        for own, result in zip(results, step.results, strict=True):
            if has_tangent(result) and jnp.issubdtype(result.dtype, jnp.complexfloating):
                self.complex.add(len(self.traits))
            # An integer or a truth value moves only by a jump, which has been noted.
            self.traits.append(own if has_tangent(result) else own & Trait.VARIES)
            self.shapes.append(getattr(result, "shape", ()))

    def _note(self, step: Step, trait: Trait) -> None:
        """Remember whether the result is positive, or a sum of squares."""
        here, operands = len(self.traits), step.operands
        if step.kind == "exp" or (step.kind in _KEEP_SIGN and self.positive.issuperset(operands)):
            self.positive.add(here)
        shapes = list(map(self.shape, operands))
        if not trait and not any(shapes):  # The square of a mere number is there to smooth a norm.
            return
        still = [Trait.MOVES not in self.trait(operand) for operand in operands]
        if (squares := squares_of(step, shapes, self.squares, still)) is not None:
            self.squares[here] = squares
            if all(still) or self.rounded.intersection(operands):
                self.rounded.add(here)

    def _plain(self, k: int, step: Step, trait: Trait, matters: bool) -> Trait:
        """The trait of the results of a step that moves. It `matters` if its derivative does."""
        kind, first, hidden = step.kind, step.operands[0], trait & ~Trait.KINKED
        if kind in _KINKS or kind in _ROOTS:
            if not matters or (kind == "abs" and first in self.positive - self.complex):
                return hidden
            if (site := self._site(step, Trait.VARIES in trait)) is None:
                return hidden
            self.sites[k] = site
            unsure = site.squares is not None and (site.squares.weighted or first in self.rounded)
            return hidden if unsure else trait | Trait.KINKED
        if kind in CUSTOM:
            if matters and not self._is_smooth_rule(step):
                self.jumps.add("a custom derivative")
        elif not self._is_smooth(step):
            self.jumps.add(_WORDS.get(kind, kind))
        return trait if kind in _PLAIN else hidden

    def _site(self, step: Step, varies: bool) -> Site | None:
        kind, first, size = step.kind, step.operands[0], math.prod(step.results[0].shape)
        squares = self.squares.get(first) if kind == "sqrt" else None
        if kind == "abs" and first in self.complex:
            squares = modulus(first)
        elif self.complex.intersection(step.operands) and kind in _KINKS:
            self.jumps.add(f"{kind} of complex numbers")
            return None
        if squares is not None:
            slopes = Slopes(size * squares.width, varies, squares.width)
        elif kind in _ROOTS:
            self.roots.add(_ROOTS[kind])
            return None
        elif kind in _PAIRWISE:
            slopes = Slopes(size * _PAIRWISE[kind], varies, 0)
        else:
            slopes = Slopes(math.prod(self.shape(first)) - size, varies, 0)
        return Site((slopes,), (), squares) if slopes.size > 0 else None

    def _is_smooth(self, step: Step) -> bool:
        kind, operands = step.kind, step.operands
        if kind in COMPARISONS:  # A test for NaN or infinity has one outcome near an answer.
            return operands[0] == operands[1] or any(map(_is_infinite, operands))
        if kind == "convert_element_type":
            return has_tangent(step.results[0])
        if kind == "custom_linear_solve":
            product = Reader(rules=0).read(step.parameters.value["jaxprs"][0], lift=False)
            return all(inner.kind in SMOOTH | {"iota"} for inner in product.steps)
        return kind in SMOOTH or kind == "is_finite" or not step.results

    def _is_smooth_rule(self, step: Step) -> bool:
        """Whether the derivative that the rule gives changes smoothly with the operands."""
        if not step.bodies:
            return False
        traits, shapes = list(map(self.trait, step.operands)), list(map(self.shape, step.operands))
        tangents = step.parameters.value["tangents"]
        given = traits + [Trait(0)] * len(tangents), shapes + [shapes[k] for k in tangents]
        found = find_kinks(step.bodies[1], *given, in_rule=True)
        return not (found.sites or found.jumps)

    def _through(self, k: int, step: Step) -> list[Trait]:
        """The traits of a loop's or a branch's results."""
        given = list(map(self.trait, step.operands)), list(map(self.shape, step.operands))
        bodies, results = _bodies(step, *given)
        self.jumps.update(*(body.jumps for body in bodies))
        self.roots.update(*(body.roots for body in bodies))
        slopes = sum((body.slopes for body in bodies), ())
        if slopes and step.kind == "while":
            self.jumps.add("a kink inside a while_loop")
        elif slopes and (turns := step.parameters.value.get("length", 1)):
            self.sites[k] = Site(slopes * turns, bodies)
        return results


def _steering(graph: Graph, inputs: int) -> set[int]:
    """The steps that the outputs' derivatives depend on. The maximum in `logsumexp` is none."""
    ends = np.cumsum([inputs, *(len(step.results) for step in graph.steps)]).tolist()
    needed, steps = set(graph.outputs), set()
    for k, step in reversed(list(enumerate(graph.steps))):
        results = [ends[k] + j for j, result in enumerate(step.results) if has_tangent(result)]
        if step.kind != "stop_gradient" and needed.intersection(results):
            needed.update(step.operands)
            steps.add(k)
    return steps


def _any(traits: Sequence[Trait]) -> Trait:
    return Trait(int(np.bitwise_or.reduce([0, *(trait.value for trait in traits)])))


def _is_infinite(operand: Any) -> bool:
    value = getattr(operand, "value", 0)
    return isinstance(value, float | np.ndarray | np.floating) and bool(np.isinf(value).all())


def _bodies(
    step: Step, traits: list[Trait], shapes: list[Any]
) -> tuple[tuple[Kinks, ...], list[Trait]]:
    """The kinks in a loop's or a branch's bodies, and the traits of its results."""
    if step.kind == "cond":
        bodies = tuple(find_kinks(body, traits[1:], shapes[1:]) for body in step.bodies)
        outputs = zip(*(body.outputs for body in bodies), strict=True)
        return bodies, [_any([*each, traits[0]]) for each in outputs]
    if step.kind == "while":
        a, trait = step.parameters.value["cond_nconsts"], _any(traits) & ~Trait.KINKED
        b = a + step.parameters.value["body_nconsts"]
        carry, after = None, traits[b:]
        while after != carry:
            carry, body = after, find_kinks(step.bodies[1], traits[a:b] + after, shapes[a:])
            after = [old | new for old, new in zip(carry, body.outputs, strict=True)]
        test = find_kinks(step.bodies[0], traits[:a] + after, shapes[:a] + shapes[b:])
        return (test, body), [trait] * len(step.results)
    fixed, carry, along = scan_parts(step, traits)
    shapes = shapes[: len(shapes) - len(along)] + [s[1:] for s in scan_parts(step, shapes)[2]]
    while True:
        body = find_kinks(step.bodies[0], fixed + carry + along, shapes)
        after = [old | new for old, new in zip(carry, body.outputs, strict=False)]
        if after == carry:
            return (body,), carry + list(body.outputs[len(carry) :])
        carry = after
