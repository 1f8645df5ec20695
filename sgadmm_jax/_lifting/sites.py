"""Find the kinks of a traced function, and the steps at which it may jump."""

import enum
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._tracing.graph import Graph, Operand, Step, scan_parts

_PAIRWISE = {"abs": 1, "max": 1, "min": 1, "relu": 1, "clamp": 2}  # Kinks in each entry.
# Steps that a kink shows through. A square or a `where` usually rounds it off, or hides it.
_PLAIN = {
    "add", "add_any", "sub", "neg", "mul", "div", "reduce_sum", "cumsum", "dot_general", "reshape",
    "broadcast_in_dim", "slice", "squeeze", "concatenate", "transpose", "convert_element_type",
}  # fmt: skip
_KEEP_SIGN = {"add", "mul", "reduce_sum", "reshape", "broadcast_in_dim", "convert_element_type"}
_JUMPS = {
    "lt": "a comparison", "le": "a comparison", "gt": "a comparison", "ge": "a comparison",
    "sign": "sign", "floor": "floor", "ceil": "ceil", "round": "round", "rem": "a remainder",
    "sort": "sort", "top_k": "top_k", "argmax": "argmax", "argmin": "argmin", "cummax": "cummax",
    "cummin": "cummin",
}  # fmt: skip


class Trait(enum.Flag):
    """What is known of a value."""

    MOVES = enum.auto()  # With the decisions.
    VARIES = enum.auto()  # From one scenario to the next.
    KINKED = enum.auto()  # It is a sum of kinks, times other things.


class Slope(NamedTuple):
    """The variable that picks a kink's subgradient.

    Attributes:
        ball: 0 for a weight between zero and one. Otherwise so many in a row form a vector of at
            most unit length.
    """

    varies: bool
    ball: int


# Given a way to fetch operands, the vectors whose squared lengths a value holds, in a last axis.
Roots = Callable[[Callable[[Operand], Any]], Array]


class Site(NamedTuple):
    """A step with a kink, or with kinks in its bodies."""

    kind: str
    slopes: tuple[Slope, ...]
    bodies: tuple["Kinks", ...] = ()
    roots: Roots | None = None


class Kinks(NamedTuple):
    """A graph's sites by step, the traits of its outputs, and its jumps in words."""

    sites: dict[int, Site]
    outputs: tuple[Trait, ...]
    jumps: frozenset[str]

    @property
    def slopes(self) -> tuple[Slope, ...]:
        return tuple(slope for site in self.sites.values() for slope in site.slopes)


def find_kinks(graph: Graph, traits: Sequence[Trait], shapes: Sequence[tuple[int, ...]]) -> Kinks:
    """For inputs with these traits and shapes."""
    traits, shapes = list(traits), list(shapes)
    squares: dict[Operand, tuple[int, Roots]] = {}
    positive: set[Operand] = set()
    sites, jumps, steering = {}, set(), _steering(graph, len(traits))
    for k, step in enumerate(graph.steps):
        given = [traits[o] if isinstance(o, int) else Trait(0) for o in step.operands]
        sizes = [shapes[o] if isinstance(o, int) else _shape(o) for o in step.operands]
        trait, name = _any(given), _name(step)
        results = [trait if name in _PLAIN else trait & ~Trait.KINKED] * len(step.results)
        if Trait.MOVES not in trait or name == "stop_gradient":
            results = [trait & Trait.VARIES] * len(step.results)
        elif step.smooth or (name == "abs" and step.operands[0] in positive):
            pass
        elif step.bodies:
            bodies, results = _bodies(step, given, sizes)
            jumps |= {jump for body in bodies for jump in body.jumps}
            slopes = sum((body.slopes for body in bodies), ())
            if slopes and name == "while":
                jumps.add("a kink inside a while_loop")
            elif slopes:
                sites[k] = Site(name, slopes * step.parameters.value.get("length", 1), bodies)
        elif name in _JUMPS:
            jumps.add(_JUMPS[name])
        elif step.results and jnp.issubdtype(step.results[0].dtype, jnp.floating):
            if k in steering and (site := _site(step, name, sizes, squares, Trait.VARIES in trait)):
                sites[k], results = site, [trait | Trait.KINKED]
            elif square := _square(step, name, sizes, squares):
                squares[len(traits)], results = square, [trait & ~Trait.KINKED]
        elif name == "convert_element_type" and jnp.issubdtype(step.results[0].dtype, jnp.integer):
            jumps.add("a conversion to integers")
        if name == "exp" or (name in _KEEP_SIGN and positive.issuperset(step.operands)):
            positive.add(len(traits))
        # An integer or a truth value has no slope.
        traits += [
            own if jnp.issubdtype(result.dtype, jnp.floating) else own & Trait.VARIES
            for own, result in zip(results, step.results, strict=True)
        ]
        shapes += [result.shape for result in step.results]
    outputs = tuple(traits[o] if isinstance(o, int) else Trait(0) for o in graph.outputs)
    return Kinks(sites, outputs, frozenset(jumps))


def _steering(graph: Graph, inputs: int) -> set[int]:
    """The steps that the outputs' derivatives depend on. The maximum in `logsumexp` is none."""
    ends = np.cumsum([inputs, *(len(step.results) for step in graph.steps)]).tolist()
    needed, steps = set(graph.outputs), set()
    for k, step in reversed(list(enumerate(graph.steps))):
        if step.primitive.name != "stop_gradient" and needed.intersection(range(*ends[k : k + 2])):
            needed.update(step.operands)
            steps.add(k)
    return steps


def _any(traits: Sequence[Trait]) -> Trait:
    return Trait(int(np.bitwise_or.reduce([0, *(trait.value for trait in traits)])))


def _shape(operand: Any) -> tuple[int, ...]:
    return getattr(getattr(operand, "value", operand), "shape", ())


def _name(step: Step) -> str:
    """That of its primitive. JAX's `relu` has a derivative of its own, and is none."""
    body = step.parameters.value.get("call_jaxpr")
    source = "" if body is None else getattr(body, "jaxpr", body).debug_info.func_src_info or ""
    return "relu" if source.startswith("relu at ") and "jax" in source else step.primitive.name


def _site(
    step: Step, name: str, shapes: list[Any], squares: dict[Any, Any], varies: bool
) -> Site | None:
    size, ball, roots = math.prod(step.results[0].shape), 0, None
    if name in ("reduce_max", "reduce_min"):
        count = math.prod(shapes[0]) - size
    elif name == "sqrt" and step.operands[0] in squares:
        ball, roots = squares[step.operands[0]]
        count = size * ball
    else:
        count = size * _PAIRWISE.get(name, 0)
    return Site(name, (Slope(varies, ball),) * count, (), roots) if count > 0 else None


def _square(
    step: Step, name: str, shapes: list[Any], squares: dict[Any, tuple[int, Roots]]
) -> tuple[int, Roots] | None:
    """If the step gives sums of squares, how many each holds, and their roots."""
    operands, parameters, shape = step.operands, step.parameters.value, step.results[0].shape
    twice = len(operands) == 2 and operands[0] == operands[1]
    power = parameters["y"] if name == "integer_pow" else 0
    if name == "square" or power == 2 or (name == "mul" and twice):
        return 1, lambda fetch: fetch(operands[0])[..., None]
    if name == "dot_general" and twice and len(shapes[0]) == 1 and not shape:
        return shapes[0][0], lambda fetch: fetch(operands[0])
    if not operands or not all(operand in squares for operand in operands):
        return None
    (width, roots), *others = (squares[operand] for operand in operands)
    if name == "reduce_sum":
        axes = parameters["axes"]
        width *= math.prod(shapes[0][axis] for axis in axes)
        last = range(-len(axes), 0)
        return width, lambda fetch: jnp.moveaxis(roots(fetch), axes, last).reshape(*shape, width)
    if name == "add" and shapes[0] == shapes[1]:
        more, rest = others[0]
        return width + more, lambda fetch: jnp.concatenate([roots(fetch), rest(fetch)], -1)
    reshapes = name in ("broadcast_in_dim", "reshape", "squeeze", "convert_element_type")
    if reshapes and math.prod(shapes[0]) == math.prod(shape):
        return width, lambda fetch: roots(fetch).reshape(*shape, width)
    return None


def _bodies(
    step: Step, traits: list[Trait], shapes: list[Any]
) -> tuple[tuple[Kinks, ...], list[Trait]]:
    """The kinks in a loop's or a branch's bodies, and the traits of its results."""
    name, count = step.primitive.name, len(step.results)
    if name == "cond":
        bodies = tuple(find_kinks(body, traits[1:], shapes[1:]) for body in step.bodies)
        outputs = zip(*(body.outputs for body in bodies), strict=True)
        return bodies, [_any([*each, traits[0]]) for each in outputs]
    if name == "while":
        tested, trait = step.parameters.value["cond_nconsts"], _any(traits) & ~Trait.KINKED
        given = shapes[tested:]
        return (find_kinks(step.bodies[1], [trait] * len(given), given),), [trait] * count
    fixed, carry, along = scan_parts(step, traits)
    shapes = shapes[: len(shapes) - len(along)] + [s[1:] for s in scan_parts(step, shapes)[2]]
    while True:
        body = find_kinks(step.bodies[0], fixed + carry + along, shapes)
        after = [old | new for old, new in zip(carry, body.outputs, strict=False)]
        if after == carry:
            return (body,), carry + list(body.outputs[len(carry) :])
        carry = after
