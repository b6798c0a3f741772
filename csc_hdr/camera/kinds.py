"""The kinds of capture, for each of which a trained solver may hold a model of its own."""

from typing import Any

from csc_hdr.core.errors import InputError

# `colour` has no mosaic; `bayer` is a Bayer mosaic with no PSF; `mosaic` is every other mosaic.
STILL_KINDS = ("colour", "mosaic", "bayer")
# Stored weights depend on this order.
KINDS = (*STILL_KINDS, *(f"timed-{kind}" for kind in STILL_KINDS))


def kind_of(source: Any) -> str:
    """Return the kind of capture that a camera, a capture or measurements belong to."""
    sharp_bayer = source.psf.shape[-2:] == (1, 1) and source.cfa and source.cfa.is_bayer
    kind = "colour" if source.cfa is None else "bayer" if sharp_bayer else "mosaic"
    return f"timed-{kind}" if source.coded_by == "time" else kind


def still(kind: str) -> str:
    return kind.removeprefix("timed-")


def is_timed(kind: str) -> bool:
    return kind != still(kind)


def check_kind(kind: str) -> None:
    if kind not in KINDS:
        raise InputError(f"unknown kind of capture {kind!r}; choose from {', '.join(KINDS)}")
