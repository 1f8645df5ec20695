"""A pickled solution of any release loads whole, prints, and serves as a warm start."""

import copy
import io
import pickle
import subprocess
import sys
from pathlib import Path

import chex
import jax
import numpy as np
import pytest

import sgadmm_jax as sg

from . import examples

FOLDER = Path(__file__).parent
ANSWERS = {"duopoly": [2, 2], "two_stages": [6], "tree": [[4, 6, 11]], "crowd": [1, 3]}
STORED = [(1, "duopoly"), (2, "duopoly"), (2, "two_stages"), *((3, name) for name in ANSWERS)]


def load(version):
    with open(FOLDER / f"version_{version}.pickle", "rb") as file:
        return pickle.load(file)


@pytest.mark.parametrize(("version", "name"), STORED)
def test_a_released_pickle_has_its_answer_and_prints(version, name):
    solution = load(version)[name]
    assert type(solution) is sg.Solution
    np.testing.assert_allclose(solution.x, ANSWERS[name], atol=1e-7)
    assert repr(solution).startswith("Solution: SOLVED\n")


@pytest.mark.parametrize("version", [1, 2, 3])
def test_a_released_pickle_keeps_its_multipliers_history_and_work(version):
    solution = load(version)["duopoly"]
    np.testing.assert_allclose(solution.multipliers.constraints["line"], [1, 0, 0], atol=1e-7)
    assert solution.binding_scenarios.tolist() == [0]
    assert solution.history.x[0][solution.iterations] == solution.x[0]
    assert repr(solution.work).startswith("Work(passes=")


@pytest.mark.parametrize(("version", "name"), STORED)
def test_a_released_pickle_is_a_warm_start_that_needs_no_step(version, name):
    stored = load(version)[name]
    solution = getattr(examples, name)(warm_start=stored, method=sg.Newton(fallback=False))
    assert solution.success
    assert solution.work.newton_steps == 0
    chex.assert_trees_all_equal_shapes_and_dtypes(solution, stored)


def test_a_failure_of_version_1_still_names_its_cause():
    message = load(1)["no_derivative"].message
    assert "derivative of player_constraints[0] is NaN or infinite in scenario 1" in message


def test_a_process_that_has_not_imported_the_package_can_load_one():
    script = "import pickle, sys; print(pickle.load(open(sys.argv[1], 'rb'))['duopoly'])"
    command = [sys.executable, "-c", script, FOLDER / "version_1.pickle"]
    assert "SOLVED" in subprocess.check_output(command, text=True)


@pytest.mark.parametrize("name", ANSWERS)
def test_a_new_pickle_is_whole_and_names_only_the_public_class(name):
    solution, classes = load(3)[name], set()

    class Watching(pickle.Unpickler):
        def find_class(self, module, name):
            classes.add(f"{module}.{name}")
            return super().find_class(module, name)

    loaded = Watching(io.BytesIO(pickle.dumps(solution))).load()
    chex.assert_trees_all_equal(loaded, solution, strict=True)
    assert all(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(loaded))
    assert {name for name in classes if not name.startswith("numpy")} == {"sgadmm_jax.Solution"}


def test_a_batch_survives_a_pickle():
    batch = jax.tree.map(lambda a: np.stack([a, a]), load(3)["two_stages"])
    chex.assert_trees_all_equal(pickle.loads(pickle.dumps(batch)), batch, strict=True)


def test_a_new_pickle_is_not_rounded_when_x64_is_off():
    stored = pickle.dumps(load(3)["duopoly"])
    with jax.enable_x64(False):
        solution = pickle.loads(stored)
        assert solution.residual.dtype == np.float64
        assert "SOLVED" in repr(solution)


def test_a_solution_can_be_copied_under_jit():
    solution = load(3)["two_stages"]
    chex.assert_trees_all_equal(jax.jit(copy.deepcopy)(solution), solution)


def test_a_pickle_from_a_later_release_says_so():
    state = load(3)["duopoly"].__getstate__() | {"version": 1000}
    with pytest.raises(ValueError, match="later release"):
        object.__new__(sg.Solution).__setstate__(state)
