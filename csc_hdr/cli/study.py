"""The command line that every study shares."""

from collections.abc import Sequence
from importlib import import_module
from pathlib import Path

from csc_hdr.cli import options
from csc_hdr.cli.reporting import run_command
from csc_hdr.methods.names import METHODS


def main(name: str, description: str | None, methods: Sequence[str] = ()) -> int:
    """Run `csc_hdr.studies.<name>`. `methods` are its defaults, if it lets the user choose."""
    parser = options.new_parser(description)
    parser.add_argument(
        "scenes", type=Path, nargs="?", metavar="DIR", help="HDR scenes (default: the demo scene)"
    )
    parser.add_argument(
        "-o",
        "--output",
        type=Path,
        default=Path("runs/studies"),
        metavar="DIR",
        help="default %(default)s",
    )
    parser.add_argument(
        "--crop",
        type=options.positive_int,
        metavar="N",
        help="use each scene's N×N window of most contrast",
    )
    parser.add_argument(
        "--quick",
        action="store_true",
        help="one small crop and few iterations, to see that it runs",
    )
    if methods:
        parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(methods))
    if name == "training_sets":
        parser.add_argument(
            "--data",
            type=Path,
            metavar="DIR",
            help="the second training set (default: drawn HDR scenes)",
        )
    args = parser.parse_args()

    def command() -> None:
        from csc_hdr.studies.study import Study

        study = Study(
            name,
            args.scenes,
            args.output,
            args.crop,
            args.quick,
            getattr(args, "methods", []),
            getattr(args, "data", None),
        )
        print(study.write(*import_module(f"csc_hdr.studies.{name}").run(study)))

    return run_command(command)
