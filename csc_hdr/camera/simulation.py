"""What a simulation takes for the parts of a sensor that are not stated."""

from typing import Any

from csc_hdr.camera.calibration import (
    Calibration,
)
from csc_hdr.camera.masks import Mask
from csc_hdr.camera.optics import DEFAULT_PSF_SIGMA

PAPER_RANGE = 1000.0


def paper_camera() -> Calibration:
    """Return the camera of Serrano et al. (2016), which is simulated where nothing is stated."""
    return Calibration(
        Mask(),
        bayer="none",
        psf=DEFAULT_PSF_SIGMA,
        response="gamma:2.2",
        bits=8,
        sensor_range=(1 / PAPER_RANGE, 1),
        black_level=0.0,
        white_level=1.0,
        shot_noise=0.0,
        read_noise=0.0,
        coded_by="attenuation",
    )


def as_simulated(sensor: Calibration) -> Calibration:
    """Take the optics, the response and the range that are unknown from the paper's camera."""
    paper, parts = paper_camera(), ("mask", "psf", "response", "sensor_range")
    own = {part: getattr(paper, part) for part in parts if not sensor.states(part)}
    return sensor.with_(**own).doubting({"sensor_range"} & own.keys())


def simulation_arguments(sensor: Calibration) -> dict[str, Any]:
    """Return the arguments of `CodedCamera` that simulate a sensor, and assume nothing else."""
    arguments = sensor.holding(unknown=()).arguments(tiled=True)
    if sensor.states("sensor_range"):
        return arguments
    return arguments | {"sensor_range": None, "dynamic_range": 1e9}  # black is no light
