"""Captures that releases up to 0.4 stored. They could not say that a part is unknown."""

from typing import Any

from csc_hdr.camera.calibration import Calibration
from csc_hdr.camera.colour_array import ColourArray


def upgraded_state(state: dict[str, Any]) -> dict[str, Any]:
    """Convert the state of a saved `Capture`, which held each part itself, to version 2."""
    black = state["black"]
    kept = ("mask", "psf", "sensor_range", "response", "bits", "shot_noise", "read_noise")
    calibration = Calibration().with_(
        **{name: state[name] for name in kept},
        cfa=ColourArray.parse(state["bayer"]),
        black_level=black,
        white_level=state.get("white", black.new_ones(1, 1, 1, 1)),
        coded_by=state.get("coded_by", "attenuation"),
    )
    return {"version": 2, "image": state["image"], "calibration": calibration, "others": ()}


def upgraded_settings(settings: tuple[Any, ...]) -> tuple[Any, ...]:
    """Convert what an exported program holds of the captures that it takes."""
    *curve_and_bits, name, coded_by = (*settings, "attenuation")[:7]
    cfa = ColourArray.parse(name)
    return (*curve_and_bits, cfa and (cfa.filters, cfa.cell), coded_by, ())


def upgraded_chunk(fields: dict[str, Any]) -> dict[str, Any]:
    """Convert the text of a capture PNG of version 1, 2 or 3 to version 4."""
    fields = dict(fields)
    levels = {"black_level": fields.pop("black"), "white_level": fields.pop("white", 1.0)}
    return {"coded_by": "attenuation", **fields, **levels, "bayer": fields["bayer"] or "none"}
