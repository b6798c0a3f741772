"""Choosing the weights: a preset's files, the model for a capture, and the PSFs that it knows."""

from collections.abc import Mapping
from pathlib import Path

import torch
from torch import Tensor
from torch.utils.weak import WeakIdKeyDictionary

from csc_hdr.camera.kinds import KINDS, STILL_KINDS, check_kind, is_timed, still
from csc_hdr.camera.optics import normalise_psf
from csc_hdr.core.errors import InputError
from csc_hdr.core.tensors import has_values, plainly_on_cpu
from csc_hdr.io.files import PathLike
from csc_hdr.io.weights import BANK_PRESETS, GENERAL_SCHEDULE, shipped
from csc_hdr.methods.model_files import load_models
from csc_hdr.methods.names import BANK_METHODS, check_preset
from csc_hdr.methods.trained_model import TrainedModel

_WIDEST_SIGMA, _FARTHEST_SHIFT = 1.6, 0.5  # pixels
# The share of a PSF's light that may lie elsewhere than a trained one's. Past about this much,
# `log-admm` does better on the validation scenes.
_TOLERANCE = 0.15
_verdicts = WeakIdKeyDictionary()  # so that a device is waited for once for each PSF
UNTRAINED_PSF = (
    f"the trained models know only PSFs near a Gaussian of σ up to {_WIDEST_SIGMA}, so this "
    "capture is solved by log-admm"
)


def preset_file(preset: str, kind: str) -> Path:
    """Return the shipped file that holds a preset's model for one kind of capture."""
    check_preset(preset)
    check_kind(kind)
    words = ["unrolled", preset, still(kind), "timed" * is_timed(kind)]
    return shipped("_".join(w for w in words if w not in ("default", "colour", "")) + ".pt")


def shipped_files(
    method: str, filters: Path | None, weights: Path | None, preset: str | None, **_: object
) -> list[Path]:
    """List the files that a method takes from the package, given the user's own."""
    if method == "unrolled":
        return [] if weights else [preset_file(preset or "default", kind) for kind in KINDS]
    banks = {name: BANK_PRESETS[bank] for name, bank in BANK_METHODS.items()}
    own = (banks | {"patches": "patch_dictionary.pt"}).get(method)
    names = [own] if own and not filters else [GENERAL_SCHEDULE] * (method == "log-admm")
    return [shipped(name) for name in names]


def select_models(
    weights: PathLike | TrainedModel | None = None, preset: str = "default", kind: str | None = None
) -> dict[str, TrainedModel]:
    """Load the given weights or a preset's, by kind. One `kind`'s model then serves every kind."""
    check_preset(preset)
    if weights and preset != "default":
        raise InputError("give either weights or a preset")
    if isinstance(weights, TrainedModel):
        models = {"colour": weights}
    elif weights:
        models = load_models(weights)
    else:
        models = {
            k: load_models(preset_file(preset, k))["colour"] for k in ([kind] if kind else KINDS)
        }
    return {"colour": choose_model(models, kind)} if kind else models


def choose_model(models: Mapping[str, TrainedModel], kind: str) -> TrainedModel:
    """Return the model for a kind of capture, or else that for the nearest simpler kind."""
    check_kind(kind)
    simpler = STILL_KINDS[STILL_KINDS.index(still(kind)) :: -1]
    order = (*(f"timed-{other}" for other in simpler if is_timed(kind)), *simpler)
    return next(models[other] for other in order if other in models)


def is_trained_psf(psf: Tensor) -> bool:
    """Return whether training covered these (B, C, h, w) PSFs. In a trace, assume that it did."""
    if psf.shape[-2:] == (1, 1) or not has_values(psf):
        return True
    owner = psf if psf._base is None else psf._base
    state = (psf.shape, psf.storage_offset(), None if psf.is_inference() else psf._version)
    if _verdicts.get(owner, (None,))[0] != state:
        with plainly_on_cpu():
            kernels = normalise_psf(psf.detach().cpu().float()).flatten(0, 1)
            down, across = (_nearest_gaussian(kernels.sum(axis)) for axis in (2, 1))
            shared = kernels.minimum(down[:, :, None] * across[:, None]).sum((1, 2))
        _verdicts[owner] = state, bool(shared.min() >= 1 - _TOLERANCE)
    return _verdicts[owner][1]


def _nearest_gaussian(profiles: Tensor) -> Tensor:
    """Return for each of (N, taps) profiles the trained Gaussian that overlaps it most."""
    taps, rim = profiles.shape[1], 5
    position = torch.arange(-rim, taps + rim) - taps // 2
    sigma = torch.linspace(0.1, _WIDEST_SIGMA, 31)[:, None, None]
    shift = torch.linspace(-_FARTHEST_SHIFT, _FARTHEST_SHIFT, 9)[:, None]
    trained = (-(((position - shift) / sigma) ** 2) / 2).softmax(2).flatten(0, 1)[:, rim:-rim]
    return trained[trained.minimum(profiles[:, None]).sum(2).argmax(1)]
