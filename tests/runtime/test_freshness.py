"""Every call answers for the game as it is then, and a changed number costs no compile."""

import dataclasses
import enum
import functools
import gc
import os
import sys
import types

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sgadmm_jax as sg

from ..watch import compiles

pytestmark = pytest.mark.slow

TARGET, TAX = np.array([3.0]), 0.0


def answer(cost):
    solution = sg.solve(sg.Game([cost]), None, (0.0,))
    assert solution.success
    return pytest.approx(float(solution.x[0]), abs=1e-7)


def taxed(x, _):
    return (x[0] - TARGET[0] + TAX) ** 2


def test_globals_and_arrays_changed_in_place(monkeypatch):
    monkeypatch.setattr(sys.modules[__name__], "TARGET", np.array([3.0]))
    assert answer(taxed) == 3
    monkeypatch.setattr(sys.modules[__name__], "TAX", 1.0)
    assert answer(taxed) == 2
    TARGET[0] = 7
    assert answer(taxed) == 6


@dataclasses.dataclass
class Firm:
    settings: dict
    markup = 0.0

    @property
    def aim(self):
        return self.settings["aims"][0].sum() + self.markup

    def cost(self, x, _):
        return (x[0] - self.aim) ** 2

    def __call__(self, x, theta):
        return self.cost(x, theta)


class Slotted:
    __slots__ = ("firm",)

    def __call__(self, x, theta):
        return self.firm(x, theta)


def slotted(firm):
    holder = Slotted()
    holder.firm = firm
    return holder


@pytest.mark.parametrize(
    "wrap",
    [
        lambda firm: firm,
        lambda firm: firm.cost,
        lambda firm: functools.partial(Firm.cost, firm),
        lambda firm: lambda x, theta, firm=firm: firm(x, theta),
        lambda firm: lambda x, theta: jax.vmap(lambda z: firm((z,), theta))(x[0][None])[0],
        lambda firm: eqx.Partial(Firm.cost, firm),
        slotted,
    ],
    ids=["dataclass", "method", "partial", "default", "closure", "module", "slots"],
)
def test_attributes_and_nested_containers(wrap, monkeypatch):
    firm = Firm({"aims": [np.array([1.0, 2.0])]})
    cost = wrap(firm)
    assert answer(cost) == 3
    firm.settings["aims"][0][1] = 4
    assert answer(cost) == 5
    firm.settings["aims"].insert(0, np.array([-1.0, -1.0]))
    assert answer(cost) == -2
    monkeypatch.setattr(Firm, "markup", 0.5)
    assert answer(cost) == -1.5


def test_state_that_no_inspection_can_see(tmp_path, monkeypatch):
    path, module, draws = tmp_path / "aim.txt", types.ModuleType("settings"), iter([])
    costs = [
        lambda x, _: (x[0] - module.aim) ** 2,
        lambda x, _: (x[0] - float(os.environ["SGADMM_TEST_AIM"])) ** 2,
        lambda x, _, name=str(path): (x[0] - np.loadtxt(name)) ** 2,
        lambda x, _: (x[0] - next(draws)) ** 2,
    ]
    for aim in (1.0, 2.0):
        module.aim, draws = aim, iter([aim])
        monkeypatch.setenv("SGADMM_TEST_AIM", str(aim))
        path.write_text(str(aim))
        assert [answer(cost) for cost in costs] == [aim] * 4


def test_a_custom_derivative_that_changes():
    def cost_with(slope):
        @jax.custom_jvp
        def pull(z):
            return z

        pull.defjvp(lambda z, dz: (z[0], slope * dz[0]))
        return lambda x, _: x[0] ** 2 / 2 - pull(x[0])

    assert [answer(cost_with(slope)) for slope in (1.0, 3.0)] == [1, 3]


def test_a_custom_gradient_that_changes_and_changes_back():
    def game_with(width):
        @jax.custom_gradient
        def size(z):
            return jnp.abs(z), lambda g: g * jnp.tanh(z / width[0])

        return sg.Game([lambda x, _: size(x[0]) - x[0] / 2])

    first = [1.0]
    for width, count in ((first, 2), ([0.1], 2), ([1.0], 3)):
        x = sg.solve(game_with(width), np.ones(count), (0.0,)).x[0]
        assert x == pytest.approx(width[0] * np.arctanh(0.5), abs=1e-7)
        first[0] = 7.0  # A later program must not read the first game's rule.


class Fuel(enum.Enum):
    GAS = 1

    @property
    def price(self):
        return TAX


def test_a_global_behind_a_property_or_a_cleared_jit(monkeypatch):
    jitted = jax.jit(lambda x, _: (x[0] - TAX) ** 2)
    for price in (1.0, 2.0):
        monkeypatch.setattr(sys.modules[__name__], "TAX", price)
        jitted.clear_cache()
        assert answer(lambda x, _: (x[0] - Fuel.GAS.price) ** 2) == price
        assert answer(jitted) == price


def test_judging_calls_are_fresh_too():
    limit = [1.0]
    game = sg.Game([lambda x, _: (x[0] - 2 * limit[0]) ** 2], lambda x, t: x[0] - t * limit[0])
    data = np.linspace(1, 2, 10)
    for limit[0], holds in ((1.0, True), (0.25, False)):
        assert sg.verify(game, data, (1.0,)).success == holds
        assert sg.validate(game, data, (1.0,)).violations == (0 if holds else 10)
        result = sg.discard(game, data, (0.0,), count=1)
        assert result.solution.x[0] == pytest.approx(data[1] * limit[0])


def looping(aim, gain, table):
    def cost(x, _):
        state = jax.lax.scan(lambda s, _: (gain * s + x[0], None), 0 * x[0], length=2)[0]
        shift = jax.lax.cond(state > 100, lambda: 0.0, lambda: aim)
        return jax.jit(lambda s: (s - shift - (table * jnp.ones(2)).sum() - gain) ** 2)(state)

    return cost


def test_new_lambdas_and_changed_numbers_cost_no_compile():
    assert answer(looping(1.0, 1.0, np.zeros(2))) == 1
    with compiles() as events:
        for aim, gain, table in [(1.0, 1.0, [0, 0]), (0.0, 2.0, [1, 3]), (4.5, 0.5, [0.5, 0.5])]:
            expected = (aim + sum(table) + gain) / (1 + gain)
            assert answer(looping(aim, gain, np.array(table, float))) == expected
    assert not events


def test_a_sweep_over_new_functions_keeps_nothing():
    def sweep(aims):
        for aim in aims:
            assert answer(lambda x, _, aim=aim: (x[0] - aim) ** 2) == aim
        gc.collect()
        return len(gc.get_objects())

    before = sweep(np.arange(100.0).tolist())
    with compiles() as events:
        after = sweep(np.arange(100.0, 400.0).tolist())
    assert not events and after - before < 300


def test_a_new_count_compiles_only_what_sees_the_scenarios():
    game = sg.Game([lambda x, theta: jnp.cosh(x[0] - theta)], lambda x, theta: x[0] - 2 - theta)
    with compiles() as first:
        sg.solve(game, np.linspace(-1, 1, 100), (3.0,))
    with compiles() as second:
        assert sg.solve(game, np.linspace(-1, 1, 101), (3.0,)).x[0] == pytest.approx(0, abs=1e-8)
    assert len(second) <= 4 and len(second) <= len(first)
