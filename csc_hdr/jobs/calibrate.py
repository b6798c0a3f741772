"""From files of flat and dark frames to a calibration."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

from torch import Tensor

from csc_hdr.calibration.flat_field import calibrate
from csc_hdr.calibration.sensor.mosaics import may_be_a_cast
from csc_hdr.camera.calibration import NO_MASK, Calibration
from csc_hdr.camera.capture import Capture
from csc_hdr.core.errors import InputError, blame
from csc_hdr.io.calibrations import write_calibration
from csc_hdr.io.captures import Place
from csc_hdr.io.discovery import find_files
from csc_hdr.io.files import PathLike, check_output
from csc_hdr.jobs.settings import ReadSettings


def calibrate_files(
    flats: Sequence[PathLike], darks: Sequence[PathLike], output: Path, settings: ReadSettings
) -> Calibration:
    """Measure a camera, and write its calibration."""
    reader = replace(settings, mask=NO_MASK).reader()
    flat_files, dark_files = (find_files(given, reader.suffixes) for given in (flats, darks))
    check_output(output, [*flat_files, *dark_files, *settings.files()])
    flat_places, dark_places = ([*reader.places_in(files)] for files in (flat_files, dark_files))

    def read(place: Place) -> Capture:
        with blame(place[0]):
            return reader.as_stated(place).capture

    # The last flat is the brightest, and so shows the bit depth and the padding best.
    sample = read(flat_places[-1])
    reader = replace(settings, mask=NO_MASK, bits=sample.bits).reader()

    def frames(places: list[Place]) -> Iterator[Tensor]:
        for place in places:
            image = read(place).image
            if image.shape != sample.image.shape:
                raise InputError(f"{place[0]}: differs in size or channels from {flat_files[-1]}")
            yield image[0]

    sensor = sample.calibration
    if not (sensor.states("response") or sensor.cfa):
        # A camera that applies a gamma has taken its pedestal off.
        if read(dark_places[0]).image.median() < 4 * sample.half_code:
            raise InputError(
                "no response is stated, and flat frames cannot give it; give `response`"
            )
        sensor = sensor.with_(response=Calibration().response)
    white = float(sample.white.min())
    found = calibrate(
        frames(flat_places), frames(dark_places), sensor.response, sample.bits, sample.cfa, white
    )
    if sample.shape[1] == 1 and not sensor.states("cfa") and may_be_a_cast(found.transmissivity[0]):
        raise InputError(
            'the flats may show a colour mosaic; give `bayer`, which is `bayer="none"` for a grey '
            "sensor"
        )
    stated = settings.stated()
    found = found | Calibration(
        white_balance=stated.white_balance, color_matrix=stated.color_matrix
    )
    write_calibration(output, found)
    return found
