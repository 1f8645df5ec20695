"""The imports of the package follow the order in docs/code.md, and form no circle."""

import ast
import graphlib
import importlib.util
import re
from pathlib import Path

import sgadmm_jax

PACKAGE = Path(sgadmm_jax.__file__).parent
CODE_MAP = Path(__file__).parents[1] / "docs" / "code.md"


def imports():
    """For each module of a private package, the modules of the package that it imports."""
    modules = {f"{path.parent.name}.{path.stem}": path for path in PACKAGE.glob("_*/*.py")}
    found = {}
    for name, path in modules.items():
        found[name] = set()
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.level:
                relative = "." * node.level + (node.module or "")
                source = importlib.util.resolve_name(relative, f"top.{path.parent.name}")[4:]
                found[name] |= {source, *(f"{source}.{alias.name}" for alias in node.names)}
        found[name] &= modules.keys()
    return found


def test_no_modules_import_each_other_in_a_circle():
    graph = imports()
    assert set(graphlib.TopologicalSorter(graph).static_order()) == graph.keys()


def test_each_package_imports_only_from_those_below_it_in_the_code_map():
    order = re.findall(r"^\| `(_\w+)/` \|", CODE_MAP.read_text(), re.MULTILINE)
    upward = [
        (module, imported)
        for module, all_imported in imports().items()
        for imported in all_imported
        if order.index(imported.split(".")[0]) < order.index(module.split(".")[0])
    ]
    assert upward == []
