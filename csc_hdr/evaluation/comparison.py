"""The public way to compare methods."""

from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from pkgutil import resolve_name
from typing import Any

from torch import Tensor, nn

from csc_hdr.camera.capture import Capture
from csc_hdr.camera.coded_camera import CodedCamera
from csc_hdr.catalogue import make_reconstructor
from csc_hdr.core.errors import InputError
from csc_hdr.evaluation.cases import cases_of
from csc_hdr.evaluation.tables import Table
from csc_hdr.io.files import PathLike
from csc_hdr.methods.names import METHODS

Method = Callable[[Capture], Tensor]


def evaluate(
    methods: Mapping[str, Method | str] | Iterable[Method | str] | Method | str,
    scenes: Any,
    camera: CodedCamera | None = None,
    *,
    folder: PathLike = "runs/evaluate",
    cvvdp: bool = False,
    accelerator: str = "auto",
) -> Table:
    """Score methods on the same captures, and write a TensorBoard dashboard.

    Args:
        methods: callables from a `Capture` to its (1, C, H, W) radiance, or names as the command
            takes them; a mapping labels them. A module runs on the accelerator, in evaluation mode.
            Any other callable gets the capture on the CPU.
        scenes: files, folders, (C, H, W) or (B, C, H, W) radiance, or pairs of a `Capture` and its
            truth; or a sequence, a mapping by name or a `Dataset` of those.
        camera: photographs the scenes, with seeded noise; by default `CodedCamera()`.
        folder: for the dashboard, `results.json` and `results.md`.
        cvvdp: also score by ColorVideoVDP, which needs the extra `cvvdp`.
        accelerator: as for Lightning's `Trainer`.

    Returns:
        A list with a row for each scene and method, which holds the figures of `metrics.score` and
        the seconds. Its `means` are by method, and `str` gives all of it as Markdown.

    Raises:
        InputError: if a scene cannot be read, or a method gives no finite radiance of its shape.

    Examples:
        >>> import torch
        >>> from csc_hdr import evaluate
        >>> table = evaluate(["interpolation"], torch.linspace(0.1, 2, 48).expand(3, 32, 48))
        >>> table.means["interpolation"]["pu21_psnr"] > 30
        True
    """
    # Lightning takes seconds to import, which `from csc_hdr import *` should not.
    from csc_hdr.core.distributed import Hardware
    from csc_hdr.evaluation.evaluator import score_cases

    if isinstance(methods, str) or (callable(methods) and not isinstance(methods, nn.ModuleDict)):
        methods = [methods]
    labelled: dict[str, Method] = {}
    pairs = methods.items() if hasattr(methods, "items") else ((_label(m), m) for m in methods)
    for label, method in pairs:
        if not isinstance(method, str) and not callable(method):
            raise InputError(f"the method {label!r} is neither a callable nor a name")
        label = f"{label} {len(labelled) + 1}" if label in labelled else str(label)
        labelled[label] = method_named(method) if isinstance(method, str) else method
    if not labelled:
        raise InputError("there are no methods to evaluate")
    cases = cases_of(scenes, camera)
    return score_cases(cases, labelled, Path(folder), Hardware(accelerator), cvvdp)


def _label(method: Any) -> str:
    return method if isinstance(method, str) else getattr(method, "__name__", type(method).__name__)


def method_named(name: str, **options: Any) -> Method:
    """Make one of our methods, with `options`; or import `module:name`, and call it if a class."""
    if name in METHODS:
        return make_reconstructor(name, **options)
    if ":" not in name:
        raise InputError(
            f"unknown method {name!r}; give module:name, or one of {', '.join(METHODS)}"
        )
    try:
        found = resolve_name(name)
    except (ImportError, AttributeError, ValueError) as error:
        raise InputError(f"the method {name} cannot be imported: {error}") from error
    if not callable(found):
        raise InputError(f"the method {name} is not callable")
    return found() if isinstance(found, type) else found
