"""The statements that are hardest to see through are refused, with a flag that helps."""

from pathlib import Path

import pytest

from studies.study import Study
from studies.wrong_statements import WRONG, trials


@pytest.mark.slow
@pytest.mark.parametrize(
    ("file", "statement", "flag"),
    [
        ("photo_mpi_atrium_3.hdr", "mosaic: the other diagonal, --mask auto", "`bayer`"),
        ("photo_mpi_atrium_3.hdr", "mosaic: Bayer for quad", "`bayer`"),
        ("photo_jxl_room.exr", "PSF: 0.6 for none", "`psf`"),
        ("photo_jxl_room.exr", "packing: the other byte order", "`raw_byte_order`"),
    ],
)
def test_it_is_refused(data, file, statement, flag):
    ((name, scene),) = Study("wrong", data / "val" / file, Path(), 256, False, []).scenes()
    cases = [case for case in WRONG if case.name == statement]
    assert {flag in outcome.refusal for _, outcome in trials(name, scene, cases)} == {True}
