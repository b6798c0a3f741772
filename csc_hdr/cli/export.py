"""`csc-hdr export`."""

from argparse import Namespace

from csc_hdr.camera.coded_camera import CodedCamera
from csc_hdr.cli.cameras import camera_arguments, camera_files
from csc_hdr.core.errors import InputError
from csc_hdr.io.files import check_output
from csc_hdr.methods.csc import CSCHDRReconstructor


def run(args: Namespace) -> int:
    if args.mask == "auto":
        raise InputError(
            "--mask auto needs a picture: run reconstruct with it and --save-calibration, "
            "and give that file as --calibration"
        )
    check_output(args.output, [*camera_files(args), args.weights])
    camera = CodedCamera(**camera_arguments(args))
    solver = CSCHDRReconstructor.pretrained(
        args.weights, preset=args.preset or "default", camera=camera
    )
    solver.export(args.output, channels=args.channels)
    print(f"wrote {args.output}")
    return 0
