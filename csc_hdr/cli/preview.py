"""`csc-hdr preview`."""

from argparse import Namespace

from torch import Tensor

from csc_hdr import display
from csc_hdr.calibration.self_calibration import report
from csc_hdr.core.errors import InputError, blame
from csc_hdr.display.maps import stop_limits
from csc_hdr.io.files import check_output
from csc_hdr.io.images import DISPLAY_FORMATS, format_of, read_image, write_image
from csc_hdr.jobs.settings import ReadSettings


def run(args: Namespace) -> None:
    format_of(args.output, DISPLAY_FORMATS)
    settings = ReadSettings.among(vars(args))
    check_output(args.output, [args.input, args.reference, *settings.files()])
    if args.view == "clipping":
        reader = settings.reader()
        shot = reader.open((args.input, 0 if reader.count_frames(args.input) > 1 else None))
        with blame(shot.name):
            report(shot.correction, shot.name)
        picture = shot.development.picture(display.clipping_map(shot.capture), "camera")
    elif args.view == "ultra-hdr":
        with blame(args.input):
            image = read_image(args.input, layer=args.layer)
        display.write_ultra_hdr(args.output, image, _screen(args))
        print(f"wrote {args.output}")
        return
    else:
        reference = read_image(args.reference) if args.reference else None
        with blame(args.input):
            picture = _view(args, read_image(args.input, layer=args.layer), reference)
    write_image(args.output, picture)
    print(f"wrote {args.output}")


def _screen(args: Namespace) -> display.Display:
    return display.Display(args.display_peak, args.display_black, args.ambient)


def _view(args: Namespace, image: Tensor, reference: Tensor | None) -> Tensor:
    if args.view == "tone-map":
        return display.tone_map(image, _screen(args), like=reference)
    if args.view == "slices":
        return display.exposure_slices(image, args.stops)
    if args.view == "false-color":
        return display.false_colour(image, None if reference is None else stop_limits(reference))
    if args.view == "scanline":
        others = {} if reference is None else {"reference": reference}
        return display.scanline_plot(others | {args.input.name: image}, args.row)
    if reference is None:
        raise InputError(f"--view {args.view} needs a --reference")
    return (display.error_map if args.view == "error" else display.ssim_map)(image, reference)
