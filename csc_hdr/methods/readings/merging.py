"""Solved readings as one picture, in the first one's view."""

from collections.abc import Sequence
from functools import cache
from pathlib import Path

import torch
from torch import Tensor

from csc_hdr.camera.measurements import measure, peak_exposure, radiance_unit
from csc_hdr.core.errors import InputError
from csc_hdr.core.tensors import has_values, is_plain_inference
from csc_hdr.core.threads import in_pairs
from csc_hdr.io.files import PathLike, reading
from csc_hdr.io.weights import TensorFormat, load_tensors, shipped
from csc_hdr.layers.unshuffled import shuffle
from csc_hdr.methods.grain import with_grain
from csc_hdr.methods.readings.alignment import Alignment
from csc_hdr.methods.readings.reading import Reading
from csc_hdr.methods.readings.step import ReadingStep, StepSizes
from csc_hdr.methods.readings.terms import common_floor, terms_of
from csc_hdr.methods.tiling import Span, blend, plan_tiles

_FORMAT = TensorFormat("csc-hdr reading step", 1)
_HALO, _CPU_TILE_PIXELS, _BYTES_PER_PIXEL = 16, 560_000, 500


def merge(
    step: ReadingStep,
    readings: Sequence[Reading],
    alignments: Sequence[Alignment],
    budget: float,
    denoise: float,
    precision: torch.dtype,
) -> Tensor:
    """Return radiance in the first reading's units, given the alignment of each of the others."""
    capture, floor = readings[0].capture, common_floor(readings, alignments)
    peak = peak_exposure(capture)
    unit = radiance_unit(capture, peak)

    def solve(spans: tuple[Span, Span]) -> Tensor:
        rows, columns = (span.slice for span in spans)
        if alignments:
            level = step(terms_of(readings, alignments, rows, columns), precision)
            light = shuffle(level.flatten(1, 2)).exp_() - floor
        else:
            light = readings[0].root[..., rows, columns] ** 4 - floor
        light = light[..., : rows.stop - rows.start, : columns.stop - columns.start].clamp_min(0)
        light = light if capture.scene_shape[1] == 3 else light.mean(1, keepdim=True)
        if denoise == 1:
            return light
        return with_grain(light / unit, measure(capture.crop(rows, columns), peak), denoise) * unit

    on_a_cpu = capture.device.type == "cpu" and is_plain_inference() and has_values(capture.image)
    pixels = int(budget / _BYTES_PER_PIXEL / len(capture))
    pixels = min(pixels, _CPU_TILE_PIXELS) if on_a_cpu else pixels
    tiles = plan_tiles(capture.shape[2], capture.shape[3], pixels, _HALO)
    return blend(tiles, (in_pairs if on_a_cpu else map)(solve, tiles))


def step_file(preset: str) -> Path:
    return shipped("readings_fast.pt" if preset == "fast" else "readings.pt")


def save_step(path: PathLike, step: ReadingStep) -> None:
    weights = torch.nn.utils.parameters_to_vector(step.parameters()).detach().cpu()
    _FORMAT.save(path, sizes=[*step.sizes], weights=weights)


def load_step(path: PathLike) -> ReadingStep:
    with reading(path, "a trained step for several readings"), torch.random.fork_rng([]):
        content = _FORMAT.unwrap(load_tensors(path))
        step, weights = ReadingStep(StepSizes(*content["sizes"])), content["weights"]
        if len(weights) != sum(weight.numel() for weight in step.parameters()):
            raise InputError("damaged: its weights are not those of one model")
        torch.nn.utils.vector_to_parameters(weights, step.parameters())
        return step


@cache
def shipped_step(preset: str, device: torch.device) -> ReadingStep:
    with torch.inference_mode(False):
        return load_step(step_file(preset)).to(device).requires_grad_(False)
