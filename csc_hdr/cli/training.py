"""Training flags as a `Run`."""

from argparse import Namespace

from torch import Tensor

from csc_hdr.distributed import Hardware
from csc_hdr.evaluation.demo_scene import demo_scene
from csc_hdr.io.discovery import find_files
from csc_hdr.io.images import read_image
from csc_hdr.learning.run import Run
from csc_hdr.tensors import centre_crop


def run_from(args: Namespace) -> Run:
    return Run(
        folder=args.run_dir,
        output=args.output or args.run_dir / f"{args.run_name}.pt",
        steps=args.steps,
        validate_every=args.validate_every,
        resume=args.resume,
        workers=args.workers,
        hardware=Hardware(args.accelerator, args.devices, args.num_nodes),
    )


def validation_scenes(args: Namespace, height: int, width: int) -> list[Tensor]:
    """The middle of each `--val` scene, or else the demo scene."""
    if args.val is None:
        return [demo_scene(height, width)]
    return [centre_crop(read_image(path), height, width).clone() for path in find_files([args.val])]
