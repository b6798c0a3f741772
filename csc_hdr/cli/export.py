"""`csc-hdr export`."""

from argparse import Namespace

from csc_hdr.io.files import check_output
from csc_hdr.jobs.settings import CameraSettings
from csc_hdr.reconstructors.csc import CSCHDRReconstructor


def run(args: Namespace) -> None:
    settings = CameraSettings.among(vars(args))
    check_output(args.output, [*settings.files(), args.weights])
    solver = CSCHDRReconstructor.pretrained(
        args.weights,
        preset=args.preset or "default",
        camera=settings.camera_to_build_in(),
        denoise=args.denoise,
    )
    solver.export(args.output, channels=args.channels)
    print(f"wrote {args.output}")
