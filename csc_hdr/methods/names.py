"""The names of methods and presets. Parsers read them, so nothing here imports torch."""

from pathlib import Path

from csc_hdr.core.errors import InputError

# The methods that take any bank of filters, and the shipped bank of each.
BANK_METHODS = {"log-admm": "hdr", "admm": "paper", "paper": "paper"}
METHODS = ("unrolled", *BANK_METHODS, "interpolation", "nayar", "hajisharif", "patches")
# Each preset's files in checkpoints/, by the kind of capture.
PRESETS = {
    "default": {
        "colour": "unrolled.pt",
        "mosaic": "unrolled_mosaic.pt",
        "bayer": "unrolled_bayer.pt",
        "timed-colour": "unrolled_timed.pt",
        "timed-mosaic": "unrolled_mosaic_timed.pt",
        "timed-bayer": "unrolled_bayer_timed.pt",
    },
    "fast": {
        "colour": "unrolled_fast.pt",
        "mosaic": "unrolled_fast_mosaic.pt",
        "bayer": "unrolled_fast_bayer.pt",
        "timed-colour": "unrolled_fast_timed.pt",
        "timed-mosaic": "unrolled_fast_mosaic_timed.pt",
        "timed-bayer": "unrolled_fast_bayer_timed.pt",
    },
}
_APPLIES_TO = {
    "filters": (*BANK_METHODS, "patches"),
    "iterations": (*BANK_METHODS,),
    "weights": ("unrolled",),
    "preset": ("unrolled",),
    "runtime": ("unrolled",),
}


def preset_files(preset: str) -> dict[str, str]:
    if preset not in PRESETS:
        raise InputError(f"unknown preset {preset!r}; choose from {', '.join(PRESETS)}")
    return PRESETS[preset]


def choose_method(method: str | None, filters: Path | None, iterations: int | None) -> str:
    """The trained model, unless an option makes sense only for a bank of filters."""
    return method or ("log-admm" if filters or iterations else "unrolled")


def check_options(methods: list[str], **given: object) -> None:
    for option, value in given.items():
        if value is not None and not set(methods) & set(_APPLIES_TO[option]):
            takers = ", ".join(_APPLIES_TO[option])
            raise InputError(f"--{option} applies to {takers}, not to {', '.join(methods)}")
