"""An example: learn a periodic mask together with the reconstructor, through the camera.

The random four-exposure mask gets the same fine-tuning, and both are scored on held-out scenes.
"""

import random
import sys
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from statistics import fmean

import torch
from torch import Tensor, nn

from csc_hdr import CodedCamera, CSCHDRReconstructor, Mask
from csc_hdr.cli import options
from csc_hdr.cli.reporting import run_command
from csc_hdr.evaluation.demo_scene import demo_scene
from csc_hdr.evaluation.tables import markdown_table
from csc_hdr.io import read_image, write_image
from csc_hdr.io.discovery import find_files
from csc_hdr.io.earlier_runs import set_aside
from csc_hdr.io.files import make_folder
from csc_hdr.learning.images import trim_poles
from csc_hdr.learning.objective import perceptual_loss
from csc_hdr.metrics import pu21, score
from csc_hdr.tensors import repeat_to

CROP, BATCH = 48, 4


class PeriodicMask(nn.Module):
    """A repeating cell of exposures, within the six stops that the random mask spans."""

    def __init__(self, period: int) -> None:
        super().__init__()
        self.stops = nn.Parameter(Mask().render(period, period).log2())

    def forward(self, height: int, width: int) -> Tensor:
        return repeat_to(2**self.stops, height, width)


def fine_tune(
    mask: Callable[[int, int], Tensor], scenes: list[Tensor], steps: int
) -> CSCHDRReconstructor:
    reconstructor = CSCHDRReconstructor.pretrained(differentiable=True, check=False)
    rng = random.Random(0)
    stops = list(mask.parameters()) if isinstance(mask, nn.Module) else []
    optimiser = torch.optim.Adam(
        [{"params": reconstructor.parameters(), "lr": 3e-5}, {"params": stops, "lr": 0.03}]
    )
    for _ in range(steps):
        scene = rng.choice(scenes)
        lo, hi = (
            CodedCamera(mask(128, 128).detach())(nn.functional.interpolate(scene, 128))
            .sensor_range[0]
            .tolist()
        )
        corners = [[rng.randint(0, side - CROP) for side in scene.shape[-2:]] for _ in range(BATCH)]
        truth = torch.cat(
            [scene[..., top : top + CROP, left : left + CROP] for top, left in corners]
        )
        capture = CodedCamera(mask(CROP, CROP), sensor_range=(lo, hi))(truth)
        perceptual_loss(reconstructor(capture), truth, torch.tensor(hi)).backward()
        optimiser.step()
        optimiser.zero_grad()
        reconstructor.project()
        for cell in stops:
            cell.data.clamp_(-6, 0)
    reconstructor.differentiable = False
    return reconstructor


def load(folder: Path | None, seed: int) -> list[Tensor]:
    """Scenes in cd/m²."""
    scenes = (
        [trim_poles(read_image(path)) for path in find_files([folder])]
        if folder
        else [demo_scene(128, 192, seed)]
    )
    return [scene * pu21.display_gain(scene) for scene in scenes]


def run(args: Namespace) -> None:
    folder = make_folder(args.output)
    training, held_out = load(args.data, 1), load(args.val, 0)
    learned = PeriodicMask(args.period)
    rows = []
    masks: dict[str, Callable[[int, int], Tensor]] = {
        "random four-exposure": Mask().render,
        "learned": learned,
    }
    for name, mask in masks.items():
        reconstructor = fine_tune(mask, training, args.steps)
        scores = [
            score(reconstructor(CodedCamera(mask(*scene.shape[-2:]).detach())(scene)), scene)
            for scene in held_out
        ]
        rows.append(
            {
                "mask": name,
                **{
                    metric: fmean(one[metric] for one in scores)
                    for metric in ("pu21_psnr", "pu21_ssim")
                },
            }
        )
    set_aside(folder, [folder / "cell.npy", folder / "unrolled.pt"])
    write_image(folder / "cell.npy", learned(args.period, args.period)[None])
    reconstructor.save(folder / "unrolled.pt")
    print(
        markdown_table(rows),
        f"learned cell, in stops:\n{learned.stops.detach().numpy().round(1)}",
        sep="\n",
    )


if __name__ == "__main__":
    parser = options.new_parser(__doc__)
    parser.add_argument(
        "--data", type=Path, metavar="DIR", help="HDR scenes (default: a drawn one)"
    )
    parser.add_argument(
        "--val", type=Path, metavar="DIR", help="held-out scenes (default: the demo scene)"
    )
    parser.add_argument("--period", type=options.positive_int, default=4, metavar="N")
    parser.add_argument("--steps", type=options.positive_int, default=300, metavar="N")
    parser.add_argument("-o", "--output", type=Path, default=Path("runs/mask"), metavar="DIR")
    sys.exit(run_command(lambda: run(parser.parse_args())))
