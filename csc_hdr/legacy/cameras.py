"""The settings in a camera's `state_dict`, of versions 1 and 2."""

from typing import Any


def upgraded_settings(settings: dict[str, Any]) -> dict[str, Any]:
    """Convert the settings to version 3. Every part counts as stated, as it did then."""
    return {"coded_by": "attenuation", "align": "start", **settings, "unstated": []}
