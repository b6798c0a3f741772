"""Train a file of checkpoints/ from nothing, as it was trained. Run it again to resume.

A preset's files begin with the same runs, for every camera, which are made only once.
"""

import shlex
import sys
from argparse import Namespace
from pathlib import Path

import train_unrolled
from csc_hdr.cli import options
from csc_hdr.cli.reporting import run_command

_EVERY_RUN = "--batch-size 8 --crop-size 64 --decay-share 1"
_FIRST = "--seed 0 --bayer-share 0.6 --plain-share 0 --echo"
_BLURRED = "--apart-share 0"
# Each run's name: the run whose weights it starts from, its steps, its first learning rate, and
# its other flags for train_unrolled.py. A new seed gives new crops.
RUNS: dict[str, tuple[str | None, int, float, str]] = {
    "first": (None, 18000, 0.003, f"{_FIRST} --final-rate 0.00252"),
    "default": ("first", 6000, 0.0016, "--seed 1 --bayer-share 0.6 --final-rate 0.001375"),
    "colour": ("default", 30000, 0.0012, "--seed 2 --kind colour --stages 10"),
    "unrolled": ("colour", 16000, 0.0006, "--seed 4 --kind colour"),
    "unrolled_mosaic": ("default", 20000, 0.0012, "--seed 2 --kind mosaic --stages 10"),
    "bayer": ("default", 26000, 0.0012, "--seed 2 --kind bayer --unmasked-share 0.35"),
    "unrolled_bayer": ("bayer", 18000, 0.0008, "--seed 4 --kind bayer --unmasked-share 0.65"),
    "fast": (None, 24000, 0.004, f"{_FIRST} --final-rate 0.002 --preset fast"),
    "unrolled_fast": ("fast", 22000, 0.0015, "--seed 2 --kind colour"),
    "unrolled_fast_mosaic": ("fast", 16000, 0.0015, "--seed 2 --kind mosaic"),
    "unrolled_fast_bayer": ("fast", 28000, 0.002, "--seed 0 --kind bayer --echo"),
}
# Motion. Only the Bayer and colour models see exposures with pauses between them.
for _start, _rate, _stages, _colour_steps in (
    ("unrolled", 0.0012, 10, 6000),
    ("unrolled_fast", 0.002, 4, 10000),
):
    _own, _bayer = f"--seed 3 --stages {_stages} --kind timed", f"{_start}_bayer"
    RUNS |= {
        f"{_start}_timed": (_start, _colour_steps, _rate, f"{_own}-colour"),
        f"{_start}_mosaic_timed": (f"{_start}_mosaic", 10000, _rate, f"{_own}-mosaic {_BLURRED}"),
        f"{_bayer}_blurred": (_bayer, 10000, _rate, f"{_own}-bayer {_BLURRED}"),
        f"{_bayer}_timed": (f"{_bayer}_blurred", 8000, 0.7 * _rate, "--seed 5 --kind timed-bayer"),
    }

# The runs that go on from a release's file, oldest first: steps, first learning rate and flags.
LATER_RUNS = {
    "0.3": {
        "unrolled_fast_mosaic_timed": (3200, 0.0009, "--seed 6 --kind timed-mosaic"),
        "unrolled_mosaic_timed": (2400, 0.0005, "--seed 6 --kind timed-mosaic"),
        "unrolled_fast_bayer_timed": (3200, 0.0009, "--seed 6 --kind timed-bayer"),
        "unrolled_fast_timed": (3200, 0.0009, "--seed 6 --kind timed-colour"),
        "unrolled_timed": (2400, 0.0005, "--seed 6 --kind timed-colour"),
        "unrolled_bayer_timed": (2400, 0.0005, "--seed 6 --kind timed-bayer"),
        "unrolled_fast_bayer": (3200, 0.0005, "--seed 6 --kind bayer"),
        "unrolled_fast_mosaic": (3200, 0.0005, "--seed 6 --kind mosaic"),
        "unrolled_bayer": (2400, 0.0003, "--seed 6 --kind bayer --unmasked-share 0.65"),
        "unrolled_mosaic": (2000, 0.0003, "--seed 6 --kind mosaic"),
    },
    "0.4": {
        "unrolled_fast_mosaic_timed": (4000, 0.0007, "--seed 7 --kind timed-mosaic"),
        "unrolled_bayer": (42000, 0.001, "--seed 7 --kind bayer --unmasked-share 0.55"),
        "unrolled_fast_mosaic": (8000, 0.001, "--seed 7 --kind mosaic"),
        "unrolled_mosaic": (6000, 0.0007, "--seed 7 --kind mosaic"),
        "unrolled_mosaic_timed": (3000, 0.0005, "--seed 7 --kind timed-mosaic"),
    },
}
for _release, _runs in LATER_RUNS.items():
    for _name, _run in _runs.items():
        RUNS[f"{_name}_{_release}"] = RUNS[_name]
        RUNS[_name] = (f"{_name}_{_release}", *_run)
# A model that learns more colour arrays loses a little on those that it knew. So these files go
# only a share of the way from their start to the end of their run (Wortsman et al. 2022).
SHARES_KEPT = {"unrolled_fast_mosaic": 0.7, "unrolled_mosaic": 0.7}


def parse() -> Namespace:
    parser = options.new_parser(__doc__)
    parser.add_argument("name", choices=RUNS, help="the file, without .pt")
    parser.add_argument("--data", type=Path, required=True, nargs="+", metavar="DIR")
    parser.add_argument("--val", type=Path, required=True, metavar="DIR")
    parser.add_argument("--run-dir", type=Path, default=Path("runs/shipped"), metavar="DIR")
    parser.add_argument(
        "--release",
        type=Path,
        metavar="DIR",
        help="the checkpoints of the release that the file's last run goes on from",
    )
    return parser.parse_args()


def train(name: str, args: Namespace) -> Path:
    """Train a run after those that it starts from, and return the path of its weights."""
    file, _, release = name.rpartition("_")
    if args.release and release in LATER_RUNS:
        return args.release / f"{file}.pt"
    start, steps, rate, own = RUNS[name]
    folder = args.run_dir / name
    output, begun = folder / f"{name}.pt", start and train(start, args)
    flags = [*shlex.split(f"{_EVERY_RUN} {own}"), "--data", *args.data, "--val", args.val]
    flags += ["--validate-every", min(steps, 2000), "--steps", steps, "--learning-rate", rate]
    flags += ["--run-dir", folder, "-o", output]
    if begun:
        flags += ["--fine-tune", begun]
    if (folder / "resume.ckpt").exists():
        flags.append("--resume")
    train_unrolled.train(train_unrolled.new_parser().parse_args([*map(str, flags)]))
    if begun and name in SHARES_KEPT:
        _move_back(output, begun, 1 - SHARES_KEPT[name])
    return output


def _move_back(weights: Path, start: Path, share: float) -> None:
    from csc_hdr import CSCHDRReconstructor

    model, earlier = (CSCHDRReconstructor.pretrained(path) for path in (weights, start))
    for weight, first in zip(model.parameters(), earlier.parameters(), strict=True):
        weight.detach().lerp_(first.detach(), share)
    model.save(weights)


def main() -> None:
    args = parse()
    train(args.name, args)


if __name__ == "__main__":
    sys.exit(run_command(main))
