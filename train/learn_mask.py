"""Design a periodic mask for a camera, and fine-tune the reconstructor for it.

The mask is compared with the usual ones on held-out scenes, under the shipped weights.
"""

import sys
from argparse import Namespace
from pathlib import Path
from typing import Any

from csc_hdr.cli import options
from csc_hdr.cli.reporting import run_command
from csc_hdr.core.errors import InputError
from csc_hdr.methods.names import PRESETS


def parse() -> Namespace:
    parser = options.new_parser(__doc__)
    parser.add_argument(
        "--data", type=Path, metavar="DIR", help="HDR scenes (default: a drawn one)"
    )
    parser.add_argument(
        "--val", type=Path, metavar="DIR", help="held-out scenes (default: the demo scene)"
    )
    parser.add_argument("--period", type=options.positive_int, default=4, metavar="N")
    parser.add_argument(
        "--steps", type=options.positive_int, default=300, metavar="N", help="of each (default 300)"
    )
    parser.add_argument("--preset", choices=PRESETS, default="default", help="the reconstructor")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("-o", "--output", type=Path, default=Path("runs/mask"), metavar="DIR")
    options.add_camera_options(parser)
    return parser.parse_args()


def run(args: Namespace) -> None:
    import torch

    from csc_hdr import CodedCamera, CSCHDRReconstructor, Mask
    from csc_hdr.core.distributed import Hardware
    from csc_hdr.evaluation.cases import cases_of
    from csc_hdr.evaluation.demo_scene import demo_scene
    from csc_hdr.evaluation.tables import markdown_table, means_by
    from csc_hdr.io import write_image
    from csc_hdr.io.earlier_runs import set_aside
    from csc_hdr.io.files import make_folder
    from csc_hdr.jobs.simulate import SimulationSettings
    from csc_hdr.learning import UnrolledData, UnrolledLearner, design_mask
    from csc_hdr.learning.mask_design import chequerboard
    from csc_hdr.metrics.scores import pu21_psnr, pu21_ssim

    if args.mask or args.mask_block or args.mask_seed is not None:
        raise InputError("the mask is what this script designs, so it takes no --mask")
    camera_settings = SimulationSettings.among(vars(args))
    folder, sensor = make_folder(args.output), camera_settings.camera_arguments()
    training, held_out = args.data or demo_scene(128, 192, 1), args.val or demo_scene(128, 192)
    shipped = CSCHDRReconstructor.pretrained(preset=args.preset, check=False)
    shipped.to("cuda" if torch.cuda.is_available() else "cpu")

    def camera(mask: Mask | torch.Tensor) -> CodedCamera:
        arguments: dict[str, Any] = sensor | {"mask": mask}
        return CodedCamera(**arguments)

    settings = {"period": args.period, "steps": args.steps, "seed": args.seed}
    tile = design_mask(camera(Mask()), training, reconstructor=shipped, **settings)
    set_aside(folder, [folder / "cell.npy", folder / "unrolled.pt"])
    write_image(folder / "cell.npy", tile[None])

    learner = UnrolledLearner(args.preset, fine_tune=True, learning_rate=1e-4)
    data = UnrolledData(training, camera=camera(tile), batch_size=4, crop_size=48, seed=args.seed)
    trainer = Hardware().trainer(
        max_steps=args.steps, limit_val_batches=0, enable_progress_bar=sys.stdout.isatty()
    )
    trainer.fit(learner, data)
    learner.save(folder / "unrolled.pt")

    trials = {
        "random four-exposure": (camera(Mask()), shipped),
        "chequerboard": (camera(chequerboard(camera(tile))), shipped),
        "learned": (camera(tile), shipped),
        "learned, fine-tuned": (camera(tile), learner.reconstructor(check=False)),
    }
    rows = []
    for name, (own, reconstructor) in trials.items():
        for capture, truth in (case.load() for case in cases_of(held_out, own)):
            result = reconstructor(capture).cpu()
            scores = {f.__name__: f(result, truth) for f in (pu21_psnr, pu21_ssim)}
            rows.append({"mask": name, **scores})
    print(markdown_table(means_by(rows, "mask")))
    print(f"the tile, in stops:\n{tile.log2().numpy().round(1)}\nuse --mask {folder / 'cell.npy'}")


if __name__ == "__main__":
    sys.exit(run_command(lambda: run(parse())))
