"""Many raw frames. Those shot at the same two ISOs share one estimate, so that none flickers."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from csc_hdr.calibration.dual_iso import (
    Estimate,
    Mosaic,
    TooLittleShown,
    estimate_dual_iso,
    find_phase,
    phase_in_the_border,
)
from csc_hdr.camera.dual_iso import DualISO
from csc_hdr.errors import InputError
from csc_hdr.io.raw import read_raw_frame

_SAME_WHITE = 0.015
_SURE_RATIO = 0.005


class SharedSensors:
    def __init__(self, stated: dict[str, Any]) -> None:
        self.stated = stated
        self.groups: list[tuple[tuple[int, ...], Estimate]] = []
        self.latest: dict[tuple[int, ...], DualISO] = {}
        self.surveyed: dict[Path, Estimate] = {}

    def survey(self, paths: Sequence[Path]) -> None:
        """Settle on the sensors of a sequence from a few of its frames."""
        for path in paths:
            with suppress(InputError):  # reported when that frame's turn comes
                mosaic = read_raw_frame(path).mosaic
                size = mosaic.counts.shape
                own = self.surveyed[path] = self._estimate(mosaic)
                if peers := self._peers(own, size):
                    self.groups[self.groups.index((size, peers[0]))] = size, _joined(peers[0], own)
                else:
                    self.groups.append((size, own))
        self.latest = {size: shared.sensor for size, shared in reversed(self.groups)}

    def sensor_of(self, path: Path, mosaic: Mosaic) -> DualISO:
        size = mosaic.counts.shape
        try:
            own = self.surveyed.get(path) or self._estimate(mosaic)
        except TooLittleShown:
            if size not in self.latest:
                raise
            return self._borrowed(mosaic, self.latest[size])
        peers = self._peers(own, size)
        if not peers:
            self.groups.append((size, own))
        nearest = min(
            peers or [own], key=lambda shared: abs(shared.sensor.ratio - own.sensor.ratio)
        )
        # The bright rows may start elsewhere in each frame.
        white = _lower_white(nearest.sensor, own.sensor)
        sensor = self.latest[size] = replace(nearest.sensor, phase=own.sensor.phase, white=white)
        return sensor

    def _estimate(self, mosaic: Mosaic) -> Estimate:
        """A frame that will share the estimate of others needs only enough to recognise them."""
        if self.groups:
            with suppress(TooLittleShown):
                rough = estimate_dual_iso(mosaic, quick=True, **self.stated)
                errors = [peer.ratio_error for peer in self._peers(rough, mosaic.counts.shape)]
                if errors and max(rough.ratio_error, min(errors)) < _SURE_RATIO:
                    return rough
        return estimate_dual_iso(mosaic, **self.stated)

    def _peers(self, own: Estimate, size: tuple[int, ...]) -> list[Estimate]:
        return [shared for s, shared in self.groups if s == size and own.agrees_with(shared)]

    def _borrowed(self, mosaic: Mosaic, sensor: DualISO) -> DualISO:
        """A blown or black frame takes the sensor of the frame before it."""
        phase = self.stated.get("phase")
        if phase is None:
            try:
                phase = find_phase(mosaic)
            except TooLittleShown:
                phase = phase_in_the_border(mosaic)
        signal = mosaic.counts[::3, ::3] - np.mean(sensor.black)
        full = min(np.min(white) for white in sensor.white) - np.mean(sensor.black)
        if phase is None and 0.01 * full < np.median(signal) < 0.7 * full:
            find_phase(mosaic)  # an even, ordinary frame: say so
        white = sensor.white
        # The frames before it may never have clipped.
        if self.stated.get("white") is None and np.median(signal) > 0.05 * full:
            known: dict[str, Any] = vars(sensor) | {"phase": phase or 0, "white": None}
            own = estimate_dual_iso(mosaic, **known).sensor.white
            white = tuple(min(pair, key=np.min) for pair in zip(white, own, strict=True))  # type: ignore[assignment]
        return replace(sensor, phase=sensor.phase if phase is None else phase, white=white)


def _joined(shared: Estimate, own: Estimate) -> Estimate:
    """The first estimate stands, unless it was a poor one."""
    best = own if shared.ratio_error > max(_SURE_RATIO, own.ratio_error) else shared
    white = _lower_white(shared.sensor, own.sensor)
    return replace(best, sensor=replace(best.sensor, white=white))


def _lower_white(shared: DualISO, own: DualISO) -> Any:
    """Only some frames clip, and so show their white."""
    return tuple(
        mine if np.any(np.less(mine, np.multiply(theirs, 1 - _SAME_WHITE))) else theirs
        for mine, theirs in zip(own.white, shared.white, strict=True)
    )
