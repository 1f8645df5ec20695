"""Find the kinks of a traced function, and the steps at which it or its derivative may jump.

Newton's method stalls at a kink such as that of `abs`, `max` or a norm. So the lifted game gives
each kink new variables, its *subgradients*, which choose its derivative. `lifted_functions` calls
`find_kinks` for each of the user's functions. That finds the steps of its graph that need such
variables, called *sites*, and counts the variables. The module `subgradients` then evaluates the
graph with them.

A step that is not smooth and has no such reformulation, as a comparison has not, is only named, so
that the solver can check its answer and say what may have gone wrong.
"""

import enum
import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from .._tracing.graph import Constant, Graph, Opaque, Operand, Step, scan_parts, while_parts
from .._tracing.interpreter import Interpreter
from .._tracing.primitives import COMPARISONS, LINEAR, PRODUCTS, SMOOTH
from .._tracing.reader import Reader
from .._tracing.rules import CUSTOM_DERIVATIVES, has_tangent
from .squares import OperandFacts, Shape, Squares, squared_modulus, squares_of

# The steps with kinks. The entrywise ones need so many subgradients for each entry of their result.
_KINKS_PER_ENTRY = {"abs": 1, "max": 1, "min": 1, "clamp": 2}
_KINKS = {*_KINKS_PER_ENTRY, "reduce_max", "reduce_min"}
# Steps that a kink shows through. A square or a `where` usually rounds it off, or hides it.
_KEEP_KINKS = (LINEAR | PRODUCTS | {"div", "convert_element_type"}) - {"select_n"}
# Steps whose result is positive if all their operands are.
_KEEP_SIGN = {"add", "mul", "reduce_sum", "reshape", "broadcast_in_dim", "convert_element_type"}
# What messages call a step that may jump, where its own name would not tell the user.
_JUMP_NAMES = dict.fromkeys(COMPARISONS, "a comparison") | {
    "rem": "a remainder",
    "convert_element_type": "a conversion to integers",
}
# The steps whose derivative may be infinite at zero, and what messages call them.
_ROOT_NAMES = {"sqrt": "a root", "cbrt": "a root", "pow": "a power"}


class Trait(enum.Flag):
    """How a value depends on the decisions and on the scenario.

    Attributes:
        MOVES: It changes with the decisions.
        HAS_DERIVATIVE: Its derivative shows that change, which it does not behind `stop_gradient`.
        VARIES: It differs from one scenario to the next.
        KINKED: It is a sum of kinks times other things, so nothing has rounded the kinks off.
    """

    MOVES = enum.auto()
    HAS_DERIVATIVE = enum.auto()
    VARIES = enum.auto()
    KINKED = enum.auto()


DECISION = Trait.MOVES | Trait.HAS_DERIVATIVE  # The traits of a decision itself.
_NO_TRAIT = Trait(0)


class SubgradientRun(NamedTuple):
    """The variables that are the subgradients of one step. They lie side by side.

    Attributes:
        size: The number of variables.
        varies: Whether each scenario needs its own.
        ball_size: 0 if each variable lies between zero and one. Otherwise every `ball_size`
            consecutive variables form a vector whose length is at most one.
    """

    size: int
    varies: bool
    ball_size: int


class Site(NamedTuple):
    """A step with a kink, or with kinks in its bodies.

    Attributes:
        runs: Its subgradients. A scan repeats those of its body for each iteration.
        bodies: For a scan or a `cond`, what was found in each of its bodies.
        squares: For a norm, the sum of squares of which it is the root.
    """

    runs: tuple[SubgradientRun, ...]
    bodies: tuple["Kinks", ...] = ()
    squares: Squares | None = None

    @property
    def size(self) -> int:
        """The number of the step's subgradients."""
        return sum(run.size for run in self.runs)


class Kinks(NamedTuple):
    """What a graph holds that is not smooth.

    Attributes:
        sites: The steps that get subgradients, by their position in the graph.
        outputs: The traits of the graph's outputs.
        jumps: In words, the steps at which the function or its derivative may jump. They include
            all steps that are not known to be smooth.
        roots: In words, the steps that may have a kink with no finite derivative. The solver never
            takes such a point for an answer.
    """

    sites: dict[int, Site]
    outputs: tuple[Trait, ...]
    jumps: frozenset[str]
    roots: frozenset[str]

    @property
    def runs(self) -> tuple[SubgradientRun, ...]:
        """The subgradients of all sites, in the order of the steps."""
        return tuple(run for site in self.sites.values() for run in site.runs)

    @property
    def size(self) -> int:
        """The number of the graph's subgradients."""
        return sum(site.size for site in self.sites.values())


class _Facts(NamedTuple):
    """What the search knows of a value. A flag that is false means only that it does not know.

    Attributes:
        trait: How the value depends on the decisions and on the scenario.
        shape: Its shape.
        is_complex: Whether a step gave it a complex type.
        is_positive: Whether it is made from exponentials, so that its `abs` has no kink.
        squares: Its terms, if it is a sum of squares.
        is_smoothed: Whether one of those squares never moves. The root of such a sum is smooth
            unless that square is zero.
    """

    trait: Trait
    shape: Shape
    is_complex: bool = False
    is_positive: bool = False
    squares: Squares | None = None
    is_smoothed: bool = False


def find_kinks(
    graph: Graph, traits: Sequence[Trait], shapes: Sequence[Shape], in_rule: bool = False
) -> Kinks:
    """Find all that is not smooth in a graph whose inputs have these traits and shapes.

    `in_rule` says that the graph is a custom derivative rule. A function with a custom derivative
    is only evaluated there, so it counts as continuous, and its own rule is not searched.
    """
    inputs = [_Facts(trait=trait, shape=shape) for trait, shape in zip(traits, shapes, strict=True)]
    kinks, _ = _search(graph, inputs, in_rule=in_rule)
    return kinks


def _search(graph: Graph, inputs: list[_Facts], *, in_rule: bool) -> tuple[Kinks, list[_Facts]]:
    """The kinks of a graph, and the facts about its outputs."""
    differentiated = _differentiated_steps(graph, len(inputs))
    if in_rule:
        differentiated = {
            k for k in differentiated if graph.steps[k].kind not in CUSTOM_DERIVATIVES
        }
    search = _KinkSearch(differentiated)
    outputs = search.run(graph, inputs)
    kinks = Kinks(
        sites=search.sites,
        outputs=tuple(output.trait for output in outputs),
        jumps=frozenset(search.jumps),
        roots=frozenset(search.roots),
    )
    return kinks, outputs


def _differentiated_steps(graph: Graph, num_inputs: int) -> set[int]:
    """The positions of the steps through which the outputs are differentiated.

    A kink elsewhere needs no subgradients. An example is the maximum in `logsumexp`, which lies
    behind a `stop_gradient`. Only the steps that follow can tell, so the walk runs backwards.
    """
    needed = set(graph.outputs)
    differentiated = set()
    first_slot = num_inputs + sum(len(step.results) for step in graph.steps)
    for index, step in reversed(list(enumerate(graph.steps))):
        first_slot -= len(step.results)
        slots = [first_slot + k for k, result in enumerate(step.results) if has_tangent(result)]
        if step.kind != "stop_gradient" and needed.intersection(slots):
            needed.update(step.operands)
            differentiated.add(index)
    return differentiated


class _KinkSearch(Interpreter[_Facts]):
    """The interpreter that collects the `sites`, `jumps` and `roots` of one graph: see `Kinks`.

    Args:
        differentiated: The positions of the steps whose derivatives matter.
    """

    def __init__(self, differentiated: set[int]) -> None:
        self._differentiated = differentiated
        self._kinks_by_body: dict[int, Kinks] = {}  # By `id`, since a graph is slow to hash.
        self.sites: dict[int, Site] = {}
        self.jumps: set[str] = set()
        self.roots: set[str] = set()

    def run_body(self, body: Graph, inputs: Sequence[_Facts]) -> list[_Facts]:
        """Search a body on its own, knowing only the traits and the shapes of its inputs.

        Its kinks replace those of any earlier pass, so a loop keeps those of its fixed point.
        """
        inputs = [_Facts(trait=facts.trait, shape=facts.shape) for facts in inputs]
        self._kinks_by_body[id(body)], outputs = _search(body, inputs, in_rule=False)
        return outputs

    def constant(self, operand: Constant) -> _Facts:
        array = operand.value if isinstance(operand, Opaque) else operand
        return _Facts(trait=_NO_TRAIT, shape=getattr(array, "shape", ()))

    def apply(self, step: Step, operands: list[_Facts]) -> list[_Facts]:
        """A step whose result does not move with the decisions needs no closer look."""
        trait = _joint_trait(operands)
        if step.kind == "stop_gradient" or Trait.MOVES not in trait:
            trait &= Trait.MOVES | Trait.VARIES
            return _result_facts(step, operands, [trait] * len(step.results))
        return super().apply(step, operands)

    def primitive(self, step: Step, operands: list[_Facts]) -> list[_Facts]:
        """Note a step that moves with the decisions as a site or as a jump, unless it is smooth."""
        kind = step.kind
        trait = _joint_trait(operands)
        has_derivative = Trait.HAS_DERIVATIVE in trait
        is_differentiated = has_derivative and self.step_index in self._differentiated
        if kind not in _KEEP_KINKS:
            trait &= ~Trait.KINKED
        if kind in _KINKS or kind in _ROOT_NAMES:
            site = self._find_site(step, operands) if is_differentiated else None
            if site is not None:
                self.sites[self.step_index] = site
                if not _may_be_smooth(site, operands[0]):
                    trait |= Trait.KINKED
        elif kind in CUSTOM_DERIVATIVES:
            if is_differentiated and not _has_smooth_rule(step, operands):
                self.jumps.add("a custom derivative")
        elif not _is_smooth(step):
            self.jumps.add(_JUMP_NAMES.get(kind, kind))
        return _result_facts(step, operands, [trait] * len(step.results))

    def scan(self, step: Step, operands: list[_Facts]) -> list[_Facts]:
        constants, carry, sequences = scan_parts(step, operands)
        slices = [sequence._replace(shape=sequence.shape[1:]) for sequence in sequences]
        outputs = self.run_to_fixed_point(
            step.bodies[0], constants=constants, carry=carry, slices=slices, join=_join_traits
        )
        self._add_site_of_bodies(step, repeats=step.parameters.value["length"])
        return _result_facts(step, operands, [output.trait for output in outputs])

    def cond(self, step: Step, operands: list[_Facts]) -> list[_Facts]:
        index = operands[0]
        traits = [
            _joint_trait([index, *in_branches]) for in_branches in self.run_branches(step, operands)
        ]
        self._add_site_of_bodies(step, repeats=1)
        return _result_facts(step, operands, traits)

    def while_loop(self, step: Step, operands: list[_Facts]) -> list[_Facts]:
        """A kink in such a loop is not lifted, since the number of iterations is not known."""
        test, body = step.bodies
        parts = while_parts(step, operands)
        carry = self.run_to_fixed_point(
            body, constants=parts.body_constants, carry=parts.carry, join=_join_traits
        )
        self.run_body(test, parts.test_constants + carry)
        if any(kinks.sites for kinks in self._collect_from_bodies(step)):
            self.jumps.add("a kink inside a while_loop")
        trait = _joint_trait(operands) & ~Trait.KINKED
        return _result_facts(step, operands, [trait] * len(step.results))

    def _collect_from_bodies(self, step: Step) -> tuple[Kinks, ...]:
        """Add the jumps and the roots of the step's bodies to the graph's, and give their kinks."""
        bodies = tuple(self._kinks_by_body[id(body)] for body in step.bodies)
        for kinks in bodies:
            self.jumps |= kinks.jumps
            self.roots |= kinks.roots
        return bodies

    def _add_site_of_bodies(self, step: Step, *, repeats: int) -> None:
        """Make the step a site if its bodies have kinks, and repeat their subgradients."""
        bodies = self._collect_from_bodies(step)
        runs = tuple(run for kinks in bodies for run in kinks.runs) * repeats
        if runs:
            self.sites[self.step_index] = Site(runs=runs, bodies=bodies)

    def _find_site(self, step: Step, operands: list[_Facts]) -> Site | None:
        """The site of a kink or a root, if it needs subgradients and can have them.

        One that cannot have them is added to the `jumps` or to the `roots`.
        """
        kind, first = step.kind, operands[0]
        squares = first.squares if kind == "sqrt" else None
        if kind == "abs" and first.is_complex:
            squares = squared_modulus(step.operands[0])
        elif kind == "abs" and first.is_positive:
            return None
        elif kind in _KINKS and any(operand.is_complex for operand in operands):
            self.jumps.add(f"{kind} of complex numbers")
            return None

        num_entries = math.prod(step.results[0].shape)
        if squares is not None:
            size = num_entries * squares.width
        elif kind in _ROOT_NAMES:
            self.roots.add(_ROOT_NAMES[kind])
            return None
        elif kind in _KINKS_PER_ENTRY:
            size = num_entries * _KINKS_PER_ENTRY[kind]
        else:  # The largest of n entries takes n - 1 comparisons.
            size = math.prod(first.shape) - num_entries
        if size <= 0:
            return None
        varies = Trait.VARIES in _joint_trait(operands)
        ball_size = 0 if squares is None else squares.width
        run = SubgradientRun(size=size, varies=varies, ball_size=ball_size)
        return Site(runs=(run,), squares=squares)


def _joint_trait(values: Iterable[_Facts]) -> Trait:
    """Every trait that any of the values has."""
    trait = _NO_TRAIT
    for facts in values:
        trait |= facts.trait
    return trait


def _join_traits(old: _Facts, new: _Facts) -> _Facts:
    """A loop's carry, with the traits that one more iteration gives it added to its own."""
    return old._replace(trait=old.trait | new.trait)


def _result_facts(step: Step, operands: list[_Facts], traits: Sequence[Trait]) -> list[_Facts]:
    """The facts about a step's results, given their traits."""
    is_positive = step.kind == "exp" or (
        step.kind in _KEEP_SIGN and all(operand.is_positive for operand in operands)
    )
    is_fixed = [Trait.MOVES not in operand.trait for operand in operands]
    squares = None
    # The square of a mere number is there to smooth a norm, so it starts no sum of squares.
    if any(operand.trait or operand.shape for operand in operands):
        operand_facts = [
            OperandFacts(shape=operand.shape, squares=operand.squares, is_fixed=fixed)
            for operand, fixed in zip(operands, is_fixed, strict=True)
        ]
        squares = squares_of(step, operand_facts)
    is_smoothed = squares is not None and (
        all(is_fixed) or any(operand.is_smoothed for operand in operands)
    )
    results = []
    for trait, result in zip(traits, step.results, strict=True):
        is_inexact = has_tangent(result)
        facts = _Facts(
            # An integer or a truth value moves only by a jump, which the search has noted.
            trait=trait if is_inexact else trait & Trait.VARIES,
            shape=getattr(result, "shape", ()),
            is_complex=is_inexact and jnp.issubdtype(result.dtype, jnp.complexfloating),
            is_positive=is_positive,
            squares=squares,
            is_smoothed=is_smoothed,
        )
        results.append(facts)
    return results


def _may_be_smooth(site: Site, operand: _Facts) -> bool:
    """Whether the site is a norm that a weight or a fixed square may keep away from its kink."""
    return site.squares is not None and (site.squares.is_weighted or operand.is_smoothed)


def _is_smooth(step: Step) -> bool:
    """Whether a step is known to be smooth. The caller deals with kinks and custom rules."""
    kind, operands = step.kind, step.operands
    if kind in COMPARISONS:  # A test for NaN or infinity has one outcome near an answer.
        return operands[0] == operands[1] or any(map(_is_infinite, operands))
    if kind == "convert_element_type":
        return has_tangent(step.results[0])
    if kind == "custom_linear_solve":
        matvec = Reader(rule_depth=0).read(
            step.parameters.value["jaxprs"][0], extracts_numbers=False
        )
        return all(inner.kind in SMOOTH or inner.kind == "iota" for inner in matvec.steps)
    return kind in SMOOTH or kind == "is_finite" or not step.results


def _has_smooth_rule(step: Step, operands: list[_Facts]) -> bool:
    """Whether the derivative that a custom rule gives changes smoothly with the operands."""
    if not step.bodies:
        return False
    primals = [_Facts(trait=operand.trait, shape=operand.shape) for operand in operands]
    tangents = [
        _Facts(trait=_NO_TRAIT, shape=operands[k].shape) for k in step.parameters.value["tangents"]
    ]
    kinks, _ = _search(step.bodies[1], primals + tangents, in_rule=True)
    return not (kinks.sites or kinks.jumps)


def _is_infinite(operand: Operand) -> bool:
    """Whether an operand is a constant in the graph itself whose entries are all infinite."""
    if not isinstance(operand, Opaque):
        return False
    value = operand.value
    return isinstance(value, float | np.ndarray | np.floating) and bool(np.isinf(value).all())
