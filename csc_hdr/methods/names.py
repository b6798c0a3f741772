"""Reconstructors by the names that `--method` takes."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

from csc_hdr.errors import InputError

if TYPE_CHECKING:
    from csc_hdr.methods.base import Reconstructor

METHODS = ("unrolled", "admm", "paper", "interpolation", "nayar", "hajisharif", "patches")
# Each preset's files in checkpoints/, by the kind of capture.
PRESETS = {
    "default": {"colour": "unrolled.pt", "mosaic": "unrolled_mosaic.pt"},
    "fast": {"colour": "unrolled_fast.pt", "mosaic": "unrolled_fast_mosaic.pt"},
}
_APPLIES_TO = {
    "filters": ("admm", "paper", "patches"),
    "iterations": ("admm", "paper"),
    "weights": ("unrolled",),
    "preset": ("unrolled",),
}


def preset_files(preset: str) -> dict[str, str]:
    if preset not in PRESETS:
        raise InputError(f"unknown preset {preset!r}; choose from {', '.join(PRESETS)}")
    return PRESETS[preset]


def choose_method(method: str | None, filters: Path | None, iterations: int | None) -> str:
    """The trained model, unless an option makes sense only for the classical solver."""
    return method or ("admm" if filters or iterations else "unrolled")


def check_options(methods: list[str], **given: object) -> None:
    for option, value in given.items():
        if value is not None and not set(methods) & set(_APPLIES_TO[option]):
            takers = ", ".join(_APPLIES_TO[option])
            raise InputError(f"--{option} applies to {takers}, not to {', '.join(methods)}")


def shipped_files(
    method: str, filters: Path | None, weights: Path | None, preset: str | None, **_: object
) -> list[Path]:
    """The weights that a method takes from the package."""
    from csc_hdr.io.weights import shipped

    if method == "unrolled":
        return [] if weights else [shipped(name) for name in PRESETS[preset or "default"].values()]
    own = {"admm": "filters.pt", "paper": "filters.pt", "patches": "patch_dictionary.pt"}
    return [shipped(own[method])] if method in own and not filters else []


def make_reconstructor(
    method: str,
    *,
    filters: Path | None = None,
    iterations: int | None = None,
    weights: Path | None = None,
    preset: str | None = None,
    **options: Any,
) -> "Reconstructor":
    """Each method takes the arguments that apply to it."""
    from csc_hdr import baselines
    from csc_hdr.io.weights import load_filters
    from csc_hdr.methods.csc import CSCHDRReconstructor

    if method == "unrolled":
        return CSCHDRReconstructor.pretrained(weights, preset=preset or "default", **options)
    if method in ("admm", "paper"):
        return CSCHDRReconstructor(
            load_filters(filters), method=method, iterations=iterations, **options
        )
    if method == "patches":
        return baselines.PatchSparseCoding(load_filters(filters) if filters else None, **options)
    plain = {
        "interpolation": baselines.Interpolation,
        "nayar": baselines.NayarMitsunaga,
        "hajisharif": baselines.Hajisharif,
    }
    return plain[method](**options)
