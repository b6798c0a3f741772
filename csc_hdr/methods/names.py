"""The names of methods and presets. Parsers read them, so nothing here imports torch."""

from os import PathLike

from csc_hdr.core.errors import InputError

# The methods that take any bank of filters, and the shipped bank of each.
BANK_METHODS = {"log-admm": "hdr", "admm": "paper", "paper": "paper"}
METHODS = ("unrolled", *BANK_METHODS, "interpolation", "nayar", "hajisharif", "patches")
PRESETS = ("default", "fast")
DEFAULT_NEIGHBOURS = 2  # on each side of a clip's frame
_APPLIES_TO = {
    "filters": (*BANK_METHODS, "patches"),
    "iterations": (*BANK_METHODS,),
    "weights": ("unrolled",),
    "preset": ("unrolled",),
    "runtime": ("unrolled",),
}


def check_preset(preset: str) -> None:
    if preset not in PRESETS:
        raise InputError(f"unknown preset {preset!r}; choose from {', '.join(PRESETS)}")


def choose_method(method: str | None, filters: PathLike[str] | str | None) -> str:
    """Choose the trained model, unless a bank of filters is given."""
    return method or ("log-admm" if filters else "unrolled")


def check_options(methods: list[str], **given: object) -> None:
    for option, value in given.items():
        if value is not None and not set(methods) & set(_APPLIES_TO[option]):
            takers = ", ".join(_APPLIES_TO[option])
            raise InputError(
                f"`{option}` applies to {takers}, not to {', '.join(methods)}; see `method`"
            )
