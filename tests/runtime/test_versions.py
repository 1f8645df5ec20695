"""The releases of jaxlib that miscompile are excluded, and forcing one gives a warning."""

import tomllib
import warnings
from pathlib import Path

import jaxlib
import pytest
from packaging.requirements import Requirement

import sgadmm_jax as sg
from sgadmm_jax._runtime.versions import FAULTY_RELEASES, warn_once_if_jaxlib_is_faulty

PROJECT = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text())["project"]
GROUPS = [PROJECT["dependencies"], *PROJECT["optional-dependencies"].values()]
REQUIREMENTS = [Requirement(text) for group in GROUPS for text in group]


@pytest.mark.parametrize("jax", [r for r in REQUIREMENTS if r.name in ("jax", "jaxlib")], ids=str)
def test_every_requirement_on_jax_excludes_the_faulty_releases(jax):
    assert list(jax.specifier.filter(["0.10.1", *FAULTY_RELEASES, "0.11.1"])) == [
        "0.10.1",
        "0.11.1",
    ]


@pytest.mark.parametrize(("version", "count"), [("0.10.1", 0), ("0.10.2", 1), ("0.11.0", 1)])
def test_solve_warns_once_about_a_faulty_release(version, count, monkeypatch):
    monkeypatch.setattr(jaxlib, "__version__", version)
    warn_once_if_jaxlib_is_faulty.cache_clear()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for _ in range(2):
            sg.solve(sg.Game([lambda x, _: (x[0] - 1) ** 2]), None, (0.0,))
    assert [w.filename for w in caught if f"jaxlib {version}" in str(w.message)] == [
        __file__
    ] * count
