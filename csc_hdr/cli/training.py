"""Training flags as a `Run`."""

from argparse import Namespace
from collections.abc import Iterable
from typing import Any

from csc_hdr.distributed import Hardware
from csc_hdr.io.files import check_output, make_folder
from csc_hdr.learning.run import Run


def run_from(args: Namespace, inputs: Iterable[Any]) -> Run:
    hardware = Hardware(args.accelerator, args.devices, args.num_nodes)
    output = args.output or args.run_dir / f"{args.run_name}.pt"
    make_folder(args.run_dir)
    check_output(output, inputs)
    return Run(args.run_dir, output, args.steps, args.resume, hardware)


def data_options(args: Namespace) -> dict[str, Any]:
    shared = {name: getattr(args, name) for name in ("batch_size", "crop_size", "seed", "workers")}
    return shared | {"validation": args.val, "steps_per_epoch": args.validate_every}
