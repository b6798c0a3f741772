"""The `csc-hdr` command line. Each command's work is in the module of its name."""

from collections.abc import Sequence
from importlib import import_module

from csc_hdr import __version__
from csc_hdr.cli import options
from csc_hdr.cli.commands import COMMANDS
from csc_hdr.cli.process import start_command
from csc_hdr.cli.reporting import run_command


def main(arguments: Sequence[str] | None = None) -> int:
    parser = options.new_parser("HDR images from one coded exposure.", prog="csc-hdr")
    parser.add_argument("--version", action="version", version=f"csc-hdr {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, (add_arguments, summary) in COMMANDS.items():
        add_arguments(
            commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        )
    args = parser.parse_args(arguments)
    module = f"csc_hdr.cli.{args.command.replace('-', '_')}"
    load = start_command if arguments is None else import_module
    return run_command(lambda: load(module).run(args))
