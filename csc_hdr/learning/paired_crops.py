"""Training batches from real captures and their truth."""

import random
import warnings
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor
from torch.utils.data import Dataset

from csc_hdr.calibration.result_check import check_result
from csc_hdr.camera.capture import Capture
from csc_hdr.camera.colour_array import colour_period
from csc_hdr.camera.measurements import Measurements, measure, peak_exposure, radiance_unit
from csc_hdr.camera.optics import one_if_all_equal
from csc_hdr.core.errors import InputError, InputWarning
from csc_hdr.evaluation.cases import checked_pair
from csc_hdr.learning.simulated_crops import Batch
from csc_hdr.metrics import pu21

Pair = tuple[Capture, Tensor]


def as_batch(batch: Batch | Sequence[Capture | Tensor]) -> Batch:
    """Convert captures and their truth, as a user's own loader gives them, to a `Batch`."""
    if isinstance(batch, Batch):
        return batch
    capture, truth = checked_pair(batch)
    samples, gain = measure(capture), pu21.display_gains(truth)
    samples = replace(samples, psf=one_if_all_equal(samples.psf))
    return Batch(
        samples if samples.cfa else samples.as_rgb(),
        (truth * gain).expand(-1, 3, -1, -1),
        radiance_unit(capture, peak_exposure(capture)) * gain,
        torch.ones_like(truth[:, :1]),
        truth.new_zeros(()),
    )


class PairedCrops(Dataset[Batch]):
    """A data set whose item i is a batch of crops of one pair, fixed by the seed."""

    def __init__(self, pairs: Sequence[Pair], batch_size: int, size: int, seed: int) -> None:
        self.pairs, self.batch_size, self.size, self.seed = pairs, batch_size, size, seed
        self.gains = [pu21.display_gains(truth) for _, truth in pairs]
        for index, (capture, truth) in enumerate(pairs):
            if min(capture.shape[2:]) < size:
                raise InputError(f"pair {index} is smaller than a {size}×{size} crop")
            if (misfit := check_result(capture, truth).misfit) > 0.25:
                message = (
                    f"the truth of pair {index}, photographed again, misses its capture by "
                    f"{misfit:.0%}; it must be aligned, and in the units of the sensor_range"
                )
                warnings.warn(message, InputWarning, stacklevel=3)

    def __getitem__(self, index: int) -> Batch:
        rng = random.Random(f"{self.seed}/{index}")
        chosen = rng.randrange(len(self.pairs))
        (capture, truth), gain, size = self.pairs[chosen], self.gains[chosen], self.size
        period, peak = max(1, colour_period(capture.cfa)), peak_exposure(capture)
        corners = [
            [rng.randrange(0, side - size + 1, period) for side in capture.shape[2:]]
            for _ in range(self.batch_size)
        ]
        windows = [(slice(top, top + size), slice(left, left + size)) for top, left in corners]
        parts = [measure(capture.crop(*window), peak) for window in windows]
        samples = Measurements.joined(parts)
        truths = torch.cat([truth[(..., *window)] for window in windows]) * gain
        return Batch(
            samples if samples.cfa else samples.as_rgb(),
            truths.expand(-1, 3, -1, -1),
            (radiance_unit(capture, peak) * gain).expand(len(truths), 1, 1, 1),
            torch.ones_like(truths[:, :1]),
            torch.tensor(False),
        )
