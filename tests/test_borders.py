"""What may cross from one package to another. `lint-imports` checks the direction."""

import ast
import functools
import importlib
from pathlib import Path

import pytest

PACKAGES = ["hetcast_gym", "hetcast_baselines", "hetcast_agents", "hetcast_bench"]
DOORS = [*PACKAGES, "hetcast_gym.support", *(f"{package}.internal" for package in PACKAGES[:3])]


def offered_by(door):
    module = importlib.import_module(door)
    return set(getattr(module, "__all__", [name for name in vars(module) if name[0] != "_"]))


@functools.cache
def borrowed_by(package):
    """Each (module, name) that `package` imports from the other three."""
    borrowed, others = [], set(PACKAGES) - {package}
    for path in Path(importlib.import_module(package).__file__).parent.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            pairs = []
            if isinstance(node, ast.ImportFrom):
                pairs = [(node.module, alias.name) for alias in node.names]
            elif isinstance(node, ast.Import):
                pairs = [(alias.name, None) for alias in node.names]
            borrowed += [pair for pair in pairs if pair[0].split(".")[0] in others]
    return borrowed


@pytest.mark.parametrize("package", PACKAGES[1:])
def test_names_cross_only_through_a_door_that_lists_them(package):
    for module, name in borrowed_by(package):
        assert module in DOORS, f"{package} imports {module}"
        assert name in [None, "__version__", *offered_by(module)]


@pytest.mark.parametrize("package", PACKAGES[:3])
def test_no_internal_name_is_offered_in_vain(package):
    door = f"{package}.internal"
    used = {name for other in PACKAGES for module, name in borrowed_by(other) if module == door}
    assert used == offered_by(door)
