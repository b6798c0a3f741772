"""Measure speed and memory, with SPORCO timed in the same run. Run nothing else meanwhile."""

import sys
from argparse import Namespace
from pathlib import Path

from csc_hdr.cli import options
from csc_hdr.cli.reporting import run_command

PARTS = (
    "bank",
    "check",
    "solvers",
    "presets",
    "large",
    "neighbours",
    "start",
    "learning",
    "runtimes",
    "help",
)
DEVICE_PARTS = ("inference", "training")  # the default on a GPU


def parse() -> Namespace:
    parser = options.new_parser(__doc__)
    parser.add_argument(
        "--device", default="cpu", help="where csc-hdr runs; SPORCO runs on the CPU"
    )
    parser.add_argument(
        "--release", type=Path, metavar="DIR", help="also time this checkout of an earlier release"
    )
    parser.add_argument("--parts", nargs="*", choices=PARTS + DEVICE_PARTS)
    parser.add_argument(
        "--scene",
        type=Path,
        metavar="FILE",
        help="mirrored out to each size (default: the demo scene)",
    )
    parser.add_argument("--quick", action="store_true", help="tiny sizes, to see that it runs")
    parser.add_argument("-o", "--output", type=Path, default=Path("runs/benchmark"), metavar="DIR")
    return parser.parse_args()


def run(args: Namespace) -> None:
    from csc_hdr.evaluation.demo_scene import demo_scene
    from csc_hdr.evaluation.tables import markdown_table, write_json
    from csc_hdr.io import read_image
    from csc_hdr.io.files import check_output, make_folder
    from csc_hdr.jobs.devices import device_named
    from studies import device_benchmark
    from studies.timing import hardware

    check_output(make_folder(args.output) / "benchmark.json")
    device, figures = device_named(args.device), dict[str, float]()
    scene = read_image(args.scene) if args.scene else demo_scene()
    usual = PARTS if device.type == "cpu" else DEVICE_PARTS
    parts = usual if args.parts is None else args.parts
    for part in (part for part in parts if part in DEVICE_PARTS):
        figures |= getattr(device_benchmark, part)(scene, device, args.quick)
    if (others := [part for part in parts if part in PARTS]) or args.release:
        from studies.benchmark import Benchmark

        benchmark = Benchmark(scene, args.device, args.quick)
        for part in others:
            figures |= getattr(benchmark, part)()
        figures |= benchmark.release(args.release) if args.release else {}
    write_json(args.output / "benchmark.json", {"hardware": hardware(device), "figures": figures})
    print(hardware(device))
    print(markdown_table([{"figure": name, "value": value} for name, value in figures.items()]))


if __name__ == "__main__":
    sys.exit(run_command(lambda: run(parse())))
