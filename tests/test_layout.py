"""The package's floors: a module imports only from its own floor and those below."""

import ast
import configparser
import re
from functools import cache
from graphlib import TopologicalSorter
from pathlib import Path

ROOT = Path(__file__).parent.parent
FLOORS = [
    "core",
    "kernels",
    "metrics",
    "camera",
    "layers",
    "io",
    "methods",
    "calibration",
    "reconstructors",
    "baselines",
    "catalogue",
    "raw",
    "display",
    "compression",
    "evaluation",
    "learning",
    "jobs",
    "cli",
    "__main__",
]
MODULES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for path in ROOT.glob("csc_hdr/*/**/*.py")
} | {f"csc_hdr.{path.stem}": path for path in ROOT.glob("csc_hdr/*.py") if path.stem != "__init__"}
LEGACY = {module for module in MODULES if module.startswith("csc_hdr.legacy")}
LIVE = MODULES.keys() - LEGACY


@cache
def imports_of(module):
    """Also those inside functions, and those only for types."""
    names = set()
    for node in ast.walk(ast.parse(MODULES[module].read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom):
            assert node.level == 0, module
            inner = {f"{node.module}.{alias.name}" for alias in node.names}
            names |= inner & MODULES.keys() or {node.module}
        elif isinstance(node, ast.Import):
            names |= {alias.name for alias in node.names}
    return names & MODULES.keys()


def floor_of(module):
    return FLOORS.index(module.split(".")[1])


def test_no_import_reaches_upwards():
    pairs = [(module, other) for module in LIVE for other in imports_of(module) - LEGACY]
    assert len(pairs) > 500 and not [
        pair for pair in pairs if floor_of(pair[0]) < floor_of(pair[1])
    ]


def test_no_import_closes_a_cycle():
    order = TopologicalSorter(
        {module: imports_of(module) - LEGACY for module in LIVE}
    ).static_order()
    assert set(order) == LIVE


def test_legacy_code_is_imported_only_for_old_files():
    for module in LIVE:
        top = ast.parse(MODULES[module].read_text(encoding="utf-8")).body
        assert not [n for n in top if isinstance(n, ast.ImportFrom) and n.module in LEGACY], module


def test_the_library_knows_no_flags():
    for module in LIVE - {name for name in LIVE if name.startswith("csc_hdr.cli")}:
        text = MODULES[module].read_text(encoding="utf-8")
        assert not re.search(r"argparse|[ `\"]--[a-z]{3}", text), module


def test_a_wheel_has_every_package():
    setup = configparser.ConfigParser()
    setup.read(ROOT / "setup.cfg")
    packages = {module for module, path in MODULES.items() if path.name == "__init__.py"}
    assert set(setup["options"]["packages"].split()) == {
        "csc_hdr",
        "csc_hdr.checkpoints",
        *packages,
    }
