"""Training flags as a `Run`."""

from argparse import Namespace
from collections.abc import Iterable
from typing import Any

from csc_hdr.distributed import Hardware, workers_for_a_gpu
from csc_hdr.io.files import check_output, make_folder
from csc_hdr.learning.run import Run


def run_from(args: Namespace, inputs: Iterable[Any]) -> Run:
    hardware = Hardware(args.accelerator, args.devices, args.num_nodes)
    output = args.output or args.run_dir / f"{args.run_name}.pt"
    make_folder(args.run_dir)
    check_output(output, inputs)
    return Run(args.run_dir, output, args.steps, args.resume, hardware)


def data_options(args: Namespace, cpu: tuple[int, int], cuda: tuple[int, int]) -> dict[str, Any]:
    """`cpu` and `cuda` are the batch size and crop size that suit each, unless a flag is given."""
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
