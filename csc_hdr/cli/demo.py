"""`csc-hdr demo`."""

import time
from argparse import Namespace

from csc_hdr.camera.coded_camera import CodedCamera
from csc_hdr.camera.masks import Mask
from csc_hdr.catalogue import make_reconstructor
from csc_hdr.display.comparison import comparison
from csc_hdr.evaluation.demo_scene import demo_scene
from csc_hdr.evaluation.tables import markdown_table
from csc_hdr.io import write_capture, write_image
from csc_hdr.io.files import check_output, make_folder
from csc_hdr.metrics.scores import score


def run(args: Namespace) -> None:
    folder = make_folder(args.output)
    check_output(folder / "reconstruction.exr")
    scene, mask = demo_scene(), Mask()
    capture = CodedCamera(mask, metering="highlights")(scene)
    estimates, rows = {}, []
    for method in dict.fromkeys(("interpolation", args.method)):
        reconstructor, started = make_reconstructor(method), time.perf_counter()
        estimates[method] = reconstructor(capture)
        seconds = time.perf_counter() - started
        rows.append({"method": method, **score(estimates[method], scene), "seconds": seconds})
    write_image(folder / "scene.exr", scene)
    write_capture(folder / "coded.png", capture, mask=mask)
    write_image(folder / "reconstruction.exr", estimates[args.method])
    write_image(folder / "comparison.png", comparison(capture, estimates, scene))
    print(markdown_table(rows))
    print(f"wrote scene.exr, coded.png, reconstruction.exr and comparison.png to {folder}")
