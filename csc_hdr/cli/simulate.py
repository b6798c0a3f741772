"""`csc-hdr simulate`."""

from argparse import Namespace

from csc_hdr.cli.reporting import report, summarise
from csc_hdr.jobs.simulate import SimulationSettings, simulate_files


def run(args: Namespace) -> int:
    settings = SimulationSettings.among(vars(args))
    result = simulate_files(
        args.inputs, args.output, settings, lambda error: report("error", error)
    )
    return summarise(result, args.output, args.quiet)
