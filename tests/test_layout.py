"""The package's floors: a module imports only from its own floor and those below."""

import ast
import configparser
from functools import cache
from graphlib import TopologicalSorter
from pathlib import Path

ROOT = Path(__file__).parent.parent
FLOORS = [
    "core",
    "metrics",
    "camera",
    "layers",
    "io",
    "methods",
    "calibration",  # it judges by the fast model, and a reconstructor calls its check
    "methods.base",
    "methods.csc",
    "methods.openvino_runtime",
    "baselines",
    "methods.catalogue",
    "raw",
    "display",
    "compression",
    "evaluation",
    "learning",
    "cli",
    "__main__",
]
MODULES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for path in ROOT.glob("csc_hdr/*/**/*.py")
} | {f"csc_hdr.{path.stem}": path for path in ROOT.glob("csc_hdr/*.py") if path.stem != "__init__"}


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
    name = module.removeprefix("csc_hdr.")
    return FLOORS.index(name if name in FLOORS else name.split(".")[0])


def test_no_import_reaches_upwards():
    pairs = [(module, other) for module in MODULES for other in imports_of(module)]
    assert len(pairs) > 500 and not [
        pair for pair in pairs if floor_of(pair[0]) < floor_of(pair[1])
    ]


def test_no_import_closes_a_cycle():
    order = TopologicalSorter({module: imports_of(module) for module in MODULES}).static_order()
    assert set(order) == MODULES.keys()


def test_only_the_loader_knows_the_legacy_architectures():
    frozen = {module for module in MODULES if module.startswith("csc_hdr.methods.legacy")}
    assert [m for m in MODULES.keys() - frozen if imports_of(m) & frozen] == [
        "csc_hdr.methods.model_files"
    ]


def test_a_wheel_has_every_package():
    setup = configparser.ConfigParser()
    setup.read(ROOT / "setup.cfg")
    packages = {module for module, path in MODULES.items() if path.name == "__init__.py"}
    assert set(setup["options"]["packages"].split()) == {
        "csc_hdr",
        "csc_hdr.checkpoints",
        *packages,
    }
