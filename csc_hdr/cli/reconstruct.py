"""`csc-hdr reconstruct`."""

import sys
from argparse import Namespace
from dataclasses import fields

from csc_hdr.cli.reporting import report, summarise
from csc_hdr.jobs.reconstruct import reconstruct_files
from csc_hdr.jobs.settings import Settings


def run(args: Namespace) -> int:
    given = vars(args) | {"progress": not args.quiet and sys.stderr.isatty()}
    settings = {one.name: given[one.name] for one in fields(Settings)}
    result = reconstruct_files(
        args.inputs, args.output, on_failure=lambda error: report("error", error), **settings
    )
    return summarise(result, args.output, args.quiet)
