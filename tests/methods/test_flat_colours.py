"""The shipped weights on flat colours under a mosaic."""

import pytest

from csc_hdr import CSCHDRReconstructor
from studies.flat_colours import LAYOUTS, errors_of


@pytest.mark.slow
@pytest.mark.parametrize("coded_by", ["attenuation", "time"])
@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("preset", ["default", "fast"])
def test_the_grid_and_the_error_at_the_border_stay_faint(preset, layout, coded_by):
    model = CSCHDRReconstructor.pretrained(preset=preset, check=False)
    grid, border = errors_of(model, layout, coded_by)
    assert grid.mean() < 0.014 and grid.max() < 0.035
    assert border.mean() < 0.031 and border.max() < 0.085
