"""`csc-hdr reconstruct`."""

import sys
from argparse import Namespace
from dataclasses import fields

import OpenEXR
import torch

from csc_hdr.cli.reporting import report, summarise
from csc_hdr.jobs.reconstruct import reconstruct_files
from csc_hdr.jobs.settings import Settings


def run(args: Namespace) -> int:
    # Its threads are the whole process's, so the library leaves them off.
    OpenEXR.set_global_thread_count(torch.get_num_threads())
    given = vars(args) | {"progress": not args.quiet and sys.stderr.isatty()}
    settings = {one.name: given[one.name] for one in fields(Settings)}
    result = reconstruct_files(
        args.inputs, args.output, on_failure=lambda error: report("error", error), **settings
    )
    return summarise(result, args.output, args.quiet)
