"""Learn the general schedule of `log-admm`, over many banks of filters."""

import random
import sys
from argparse import Namespace
from pathlib import Path

import torch
from torch import Tensor

from csc_hdr.cli import options
from csc_hdr.cli.reporting import run_command
from csc_hdr.core.tensors import gaussian_blur
from csc_hdr.io import load_filters
from csc_hdr.io.discovery import find_files
from csc_hdr.io.files import PathLike
from csc_hdr.io.weights import save_schedule
from csc_hdr.layers import FilterBank
from csc_hdr.learning import BankLearner, UnrolledData
from csc_hdr.methods.log_admm.completion import completed
from runner.flags import data_options, run_from
from runner.options import add_run_options


def cosines(side: int) -> Tensor:
    """Return the basis of the two-dimensional DCT."""
    waves = torch.cos(torch.outer(torch.arange(side), torch.arange(side) + 0.5) * torch.pi / side)
    waves = waves / waves.norm(dim=1, keepdim=True)
    return torch.einsum("iy,jx->ijyx", waves, waves).flatten(0, 1)


class ScheduleLearner(BankLearner):
    """A learner that has another bank at each step, and validates on a quarter of the paper's."""

    _setback_weight = 4.0  # with a weak bank, the last iterations would fit the noise
    _late_weight = 0.7  # so that a run may stop some iterations early

    def __init__(self) -> None:
        paper, self.hdr = (load_filters(preset=name).weight.detach() for name in ("paper", "hdr"))
        quarter = FilterBank(completed(paper[::4]))
        super().__init__(quarter.requires_grad_(False), learning_rate=0.015)
        self.paper = paper

    def _filters_to_train_on(self, rng: random.Random) -> Tensor:
        count, side, choice = rng.choice([8, 16, 24, 32]), rng.choice([3, 5, 7, 8]), rng.random()
        if choice < 0.5:  # learned by Eq. 4, as most banks are; whole, or their middles
            rim = rng.choice([0, 1, 2, 2, 3])
            filters = self.paper[rng.sample(range(len(self.paper)), max(16, count))]
            filters = filters[:, rim : 11 - rim, rim : 11 - rim]
        elif choice < 0.65:
            filters = self.hdr
        elif choice < 0.78:
            filters = cosines(rng.choice([3, 4, 5]))[rng.randrange(2) :]
        else:
            filters = FilterBank.random(count, side, seed=rng.getrandbits(31)).weight.detach()
        if rng.random() < 0.2:  # as if learned from soft pictures
            filters = gaussian_blur(filters, rng.uniform(0.4, 0.8))
        return completed(filters).to(self.device)

    def save(self, path: PathLike) -> None:
        save_schedule(path, self.solver.schedule)


def learn(args: Namespace) -> None:
    torch.set_flush_denormal(True)
    paths = find_files(args.data)
    run = run_from(args, paths)
    run.fit(
        ScheduleLearner(), UnrolledData.for_a_bank(paths, **data_options(args, (4, 32), (16, 64)))
    )
    print(f"wrote {run.output}")


def main() -> int:
    parser = options.new_parser(__doc__)
    parser.add_argument("--data", type=Path, required=True, nargs="+", metavar="DIR")
    parser.add_argument("--batch-size", type=options.positive_int, metavar="N")
    parser.add_argument("--crop-size", type=options.positive_int, metavar="N")
    add_run_options(parser, "schedule", steps=3000, validate_every=500)
    return run_command(lambda: learn(parser.parse_args()))


if __name__ == "__main__":
    sys.exit(main())
