"""The kinds of capture, for each of which a trained solver may hold a model of its own."""

from csc_hdr.errors import InputError

# `colour` has no mosaic; `bayer` is a Bayer mosaic with no PSF; `mosaic` is every other mosaic.
KINDS = ("colour", "mosaic", "bayer")


def kind_of(bayer: str | None, psf_shape: tuple[int, ...]) -> str:
    if bayer is None:
        return "colour"
    return "bayer" if psf_shape[-2:] == (1, 1) and not bayer.startswith("quad") else "mosaic"


def check_kind(kind: str) -> None:
    if kind not in KINDS:
        raise InputError(f"unknown kind of capture {kind!r}; choose from {', '.join(KINDS)}")
