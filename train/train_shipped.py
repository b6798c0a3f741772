"""Train a file of checkpoints/ from nothing, as it was trained. Run it again to resume.

A preset's files begin with the same runs, for every camera, which are made only once.
"""

import shlex
import sys
from argparse import Namespace
from pathlib import Path

from csc_hdr.cli import options, train_unrolled
from csc_hdr.cli.reporting import run_command

_EVERY_RUN = "--compile --seed 0 --batch-size 8 --decay-share 1 --validate-every 1000"
_SHARED = "--bayer-share 0.6"
_FIRST = f"{_SHARED} --plain-share 0"
# Each run's name: the run whose weights it starts from, and its flags for train_unrolled.py.
RUNS = {
    "first": (None, f"{_FIRST} --steps 18000 --learning-rate 0.003 --final-rate 0.00252"),
    "default": ("first", f"{_SHARED} --steps 18000 --learning-rate 0.002 --final-rate 0.0012"),
    "unrolled": ("default", "--kind colour --steps 20000 --learning-rate 0.0012"),
    "unrolled_mosaic": ("default", "--kind mosaic --steps 12000 --learning-rate 0.0012"),
    "unrolled_bayer": ("default", "--kind bayer --steps 16000 --learning-rate 0.0012"),
    "fast": (
        None,
        f"{_FIRST} --preset fast --steps 24000 --learning-rate 0.004 --final-rate 0.002",
    ),
    "unrolled_fast": ("fast", "--kind colour --steps 22000 --learning-rate 0.002"),
    "unrolled_fast_mosaic": ("fast", "--kind mosaic --steps 16000 --learning-rate 0.002"),
    "unrolled_fast_bayer": ("fast", "--kind bayer --steps 28000 --learning-rate 0.002"),
}
_FOR_MOTION = {
    "unrolled": "--steps 8000 --learning-rate 0.0015",
    "unrolled_fast": "--steps 10000 --learning-rate 0.0025",
}
RUNS |= {
    f"{stem}{ending}_timed": (f"{stem}{ending}", f"--kind timed-{kind} {flags}")
    for stem, flags in _FOR_MOTION.items()
    for kind, ending in (("colour", ""), ("mosaic", "_mosaic"), ("bayer", "_bayer"))
}


def parse() -> Namespace:
    parser = options.new_parser(__doc__)
    parser.add_argument("name", choices=RUNS, help="the file, without .pt")
    parser.add_argument("--data", type=Path, required=True, nargs="+", metavar="DIR")
    parser.add_argument("--val", type=Path, required=True, metavar="DIR")
    parser.add_argument("--run-dir", type=Path, default=Path("runs/shipped"), metavar="DIR")
    return parser.parse_args()


def train(name: str, args: Namespace) -> Path:
    """The weights of a run, after those that it starts from."""
    start, own = RUNS[name]
    folder = args.run_dir / name
    flags = [*shlex.split(f"{_EVERY_RUN} {own}"), "--data", *args.data, "--val", args.val]
    flags += ["--run-dir", folder, "-o", folder / f"{name}.pt"]
    if start:
        flags += ["--fine-tune", train(start, args)]
    if (folder / "resume.ckpt").exists():
        flags.append("--resume")
    train_unrolled.train(train_unrolled.new_parser().parse_args([*map(str, flags)]))
    return folder / f"{name}.pt"


def main() -> None:
    args = parse()
    train(args.name, args)


if __name__ == "__main__":
    sys.exit(run_command(main))
