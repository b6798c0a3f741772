"""Training flags as a `Run`."""

from argparse import Namespace
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from torch import Tensor

from csc_hdr.camera.capture import Capture
from csc_hdr.camera.coded_camera import CodedCamera
from csc_hdr.core.distributed import Hardware, workers_for_a_gpu
from csc_hdr.core.errors import InputError
from csc_hdr.evaluation.cases import find_cases
from csc_hdr.io.files import check_output, make_folder
from runner.run import Run


def run_from(args: Namespace, inputs: Iterable[Any]) -> Run:
    hardware = Hardware(args.accelerator, args.devices, args.num_nodes)
    output = args.output or args.run_dir / f"{args.run_name}.pt"
    make_folder(args.run_dir)
    check_output(output, inputs)
    return Run(args.run_dir, output, args.steps, args.resume, hardware)


def data_options(args: Namespace, cpu: tuple[int, int], cuda: tuple[int, int]) -> dict[str, Any]:
    """Choose the data's options. `cpu` and `cuda` are the default batch and crop size for each."""
    is_cuda = Hardware(args.accelerator, args.devices, args.num_nodes).is_cuda
    batch_size, crop_size = cuda if is_cuda else cpu
    workers = workers_for_a_gpu(args.devices) if is_cuda else 0
    sizes = {
        "batch_size": args.batch_size or batch_size,
        "crop_size": args.crop_size or crop_size,
        "workers": workers if args.workers is None else args.workers,
    }
    if is_cuda:
        print("on CUDA:", *(f"--{name.replace('_', '-')} {n}" for name, n in sizes.items()))
    return sizes | {
        "seed": args.seed,
        "validation": args.val,
        "steps_per_epoch": args.validate_every,
    }


def pairs_in(folders: Sequence[Path], camera: dict[str, Any]) -> list[tuple[Capture, Tensor]]:
    """Load fixed captures with their truth, as `eval/evaluate.py` finds them, if there are any."""
    cases = [case for folder in folders for case in find_cases(folder, camera)]
    if len({case.coded is None for case in cases}) > 1:
        raise InputError("give either scenes, or captures with their truth, and not both")
    return [case.load() for case in cases if case.coded]


def examples_of(args: Namespace, camera: dict[str, Any]) -> dict[str, Any]:
    """Return the scenes and the camera of `UnrolledData`. For pairs, the flags are their
    calibration."""
    if pairs := pairs_in(args.data or (), camera):
        validation = pairs_in([args.val], camera) or args.val if args.val else None
        return {"scenes": pairs, "validation": validation}
    return {"scenes": args.data, "camera": CodedCamera(**camera) if camera else None}


def files_in(folders: Sequence[Path] | None) -> list[Path]:
    cases = (case for folder in folders or () for case in find_cases(folder, {}))
    return [path for case in cases for path in (case.scene, case.coded) if isinstance(path, Path)]
