"""Sharing a capture between the devices of an `nn.DataParallel`.

Its `scatter` and `gather` know only built-in containers, so each device would get the whole batch.
A module hook gives each new wrapper methods of its own. Nothing of PyTorch's is replaced.
"""

from functools import partial
from types import MethodType
from typing import Any

from torch import nn
from torch.nn.modules.module import register_module_module_registration_hook
from torch.utils import _pytree as pytree

from csc_hdr.camera.optics import one_if_all_equal

_kinds: tuple[type, ...] = ()


def teach_data_parallel(kind: type) -> None:
    global _kinds
    _kinds = (kind,)
    register_module_module_registration_hook(_on_new_child)


def _on_new_child(parent: nn.Module, name: str, child: nn.Module | None) -> None:
    if isinstance(parent, nn.DataParallel) and name == "module" and child is not None:
        # A method is pickled as the class's own, so other people's models never come to need us.
        ours = any(type(module).__module__.startswith("csc_hdr.") for module in child.modules())
        bind: Any = partial if ours else MethodType
        vars(parent).update(scatter=bind(scatter, parent), gather=bind(gather, parent))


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
                capture.psf = capture.psf[:1]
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
