"""`csc-hdr check-device`."""

from argparse import Namespace

from csc_hdr.cli.device_report import compare, describe
from csc_hdr.core.errors import InputError
from csc_hdr.evaluation.tables import markdown_table
from csc_hdr.jobs.devices import device_named


def run(args: Namespace) -> int:
    if args.size < 32:
        raise InputError(f"--size must be 32 or more, not {args.size}")
    device = device_named(args.device)
    print(f"{describe(device)}; {args.size}×{args.size} pixels\n", flush=True)
    rows = compare(device, args.size)
    print(markdown_table(rows))
    return int(any(row["result"] != "ok" for row in rows))
