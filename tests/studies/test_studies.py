import json
import math
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest
import torch

from csc_hdr.io import read_image, write_image
from studies.scenes import recovered_stops
from studies.usable_range import resolved, texture, usable_stops

STUDIES = {
    "masks": 12,
    "patches": 4,
    "parameters": 8,
    "scenes": 2,
    "methods": 15,
    "training_sets": 6,
    "cameras": 18,
    "banks": 8 if find_spec("sporco") else 4,
    "wrong_statements": 1,
    "right_statements": 6,
    "dim_scenes": 3,
    "colour_arrays": 8,
    "corrections": 5,
    "calibration": 11,
    "dual_iso": 1,
    "sensor_design": 11,
    "flicker": 3,
    "motion": 6,
    "subjects": 2,
    "compression": 26,
    "demosaicking": 4,
    "usable_range": 3,
    "readings": 24,
}


@pytest.mark.slow
@pytest.mark.parametrize(("name", "row_count"), STUDIES.items())
def test_quick_mode_writes_a_table_and_a_figure(script, scene, name, row_count):
    Path("scenes").mkdir()
    write_image("scenes/$a_b^$.exr", scene)
    output = script("eval/study.py", name, "scenes", "--quick", "-o", "out")
    rows = json.loads(Path(f"out/{name}.json").read_text())
    assert len(rows) == row_count
    assert all(
        math.isfinite(value) for row in rows for value in row.values() if isinstance(value, float)
    )
    assert Path(f"out/{name}.md").read_text() in output
    assert read_image(f"out/{name}.png").std() > 0.05


def test_recovered_stops_counts_only_what_is_right():
    ramp = torch.logspace(0, 16, 4096, base=2).view(1, 1, 64, 64)
    assert recovered_stops(ramp, ramp) == pytest.approx(16, abs=0.1)
    assert recovered_stops(ramp.clamp(2**3, 2**13), ramp) == pytest.approx(10.5, abs=0.6)


def test_usable_range_and_resolution_of_known_cases():
    stops = np.arange(-20, 2.1, 0.5)
    noise, clipping = 0.1 * 2 ** (-(stops + 12.2) / 2), 0.1 * 4 ** (stops + 0.3)
    assert usable_stops(stops, np.maximum(noise, clipping)) == pytest.approx(11.9, abs=0.02)
    truth = texture(256, 1.0)
    half = torch.fft.irfft(torch.fft.rfft(truth)[:, :65], 256)
    assert (resolved(half, truth), resolved(half.T, truth.T)) == (0.5, 1)


@pytest.mark.slow
def test_the_benchmark_runs(script, root):
    pytest.importorskip("sporco")
    parts = ("bank", "check", "solvers", "presets", "neighbours", "start", "learning", "help")
    script("eval/benchmark.py", "--quick", "--parts", *parts, "--release", root, "-o", "out")
    figures = json.loads(Path("out/benchmark.json").read_text())["figures"]
    assert len(figures) == 62 and all(map(math.isfinite, figures.values()))
