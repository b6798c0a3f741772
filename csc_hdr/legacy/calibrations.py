"""Calibration files of versions 1 to 4."""

from typing import Any


def upgraded_fields(fields: dict[str, Any]) -> dict[str, Any]:
    """Convert a file's header and arrays to those of version 5."""
    fields = {"white_level": 1.0} | fields
    fields["mask"] = fields.pop("transmissivity")
    fields["bayer"] = fields["bayer"] or "none"
    # Where a capture gave the file, it has a range, and its coding was left out unless it was time.
    if fields.get("sensor_range"):
        fields.setdefault("coded_by", "attenuation")
    return fields
