"""Sharing a capture between the devices of an `nn.DataParallel`.

Its `scatter` and `gather` know only built-in containers, so each device would get the whole batch.
A hook replaces those two on the wrapper of a module that uses this package, and on no other.
"""

from functools import partial
from inspect import getmodule
from types import ModuleType
from typing import Any

from torch import nn
from torch.nn.modules.module import register_module_module_registration_hook
from torch.utils import _pytree as pytree

from csc_hdr.camera.optics import one_if_all_equal

_kinds: tuple[type, ...] = ()


def register_for_data_parallel(kind: type) -> None:
    global _kinds
    _kinds = (kind,)
    register_module_module_registration_hook(_on_new_child)


def _on_new_child(parent: nn.Module, name: str, child: nn.Module | None) -> None:
    if not isinstance(parent, nn.DataParallel) or name != "module" or child is None:
        return
    if any(map(_uses_this_package, {type(module) for module in child.modules()})):
        vars(parent).update(scatter=partial(scatter, parent), gather=partial(gather, parent))


def _uses_this_package(kind: type[nn.Module]) -> bool:
    """Return whether a class is ours, or has its `forward` in a file that imports from us."""
    names = (kind, *getattr(kind.forward, "__globals__", {}).values())
    homes = (getmodule(value) for value in names if isinstance(value, (type, ModuleType)))
    return any(home and home.__name__.partition(".")[0] == "csc_hdr" for home in homes)


def scatter(wrapper: nn.DataParallel, inputs: Any, kwargs: Any, device_ids: Any) -> Any:
    captures = _captures((inputs, kwargs))
    if not captures:
        return type(wrapper).scatter(wrapper, inputs, kwargs, device_ids)
    leaves, layout = pytree.tree_flatten(_with_a_row_for_each_image((inputs, kwargs)))
    parts, _ = type(wrapper).scatter(wrapper, tuple(leaves), {}, device_ids)
    shares = [layout.unflatten(part) for part in parts]
    for index, whole in enumerate(captures):
        if len(one_if_all_equal(whole.psf)) == 1:
            for capture in (_captures(share)[index] for share in shares):
                capture.calibration.psf = capture.psf[:1]
    return tuple(zip(*shares, strict=True))


def gather(wrapper: nn.DataParallel, outputs: Any, output_device: Any) -> Any:
    if not _captures(outputs):
        return type(wrapper).gather(wrapper, outputs, output_device)
    parts, layouts = zip(
        *map(pytree.tree_flatten, _with_a_row_for_each_image(outputs)), strict=True
    )
    return layouts[0].unflatten(type(wrapper).gather(wrapper, parts, output_device))


def _is_capture(node: object) -> bool:
    return isinstance(node, _kinds)


def _captures(tree: Any) -> list[Any]:
    return [*filter(_is_capture, pytree.tree_leaves(tree, _is_capture))]


def _with_a_row_for_each_image(tree: Any) -> Any:
    def expand(capture: Any) -> Any:
        return pytree.tree_map(lambda t: t.expand(len(capture), *t.shape[1:]), capture)

    return pytree.tree_map_only(_kinds, expand, tree, _is_capture)
