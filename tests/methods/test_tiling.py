import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from csc_hdr import CodedCamera, CSCHDRReconstructor, InputError, Mask
from csc_hdr.catalogue import make_reconstructor
from csc_hdr.evaluation.demo_scene import demo_scene
from csc_hdr.io import load_filters
from csc_hdr.methods.names import METHODS
from csc_hdr.methods.tiling import plan_tiles
from csc_hdr.metrics.scores import encode_pair, pu21_psnr


def limit_tiles(monkeypatch, reconstructor, pixels):
    plan = reconstructor.solver.plan
    monkeypatch.setattr(
        reconstructor.solver, "plan", lambda *given: plan(*given)._replace(tile_pixels=pixels)
    )


@given(st.integers(1, 700), st.integers(1, 700), st.integers(130**2, 400**2), st.integers(8, 48))
def test_tiles_fit_the_budget_and_their_weights_sum_to_one(height, width, most, halo):
    total = torch.zeros(height, width)
    for rows, columns in plan_tiles(height, width, most, halo):
        assert (rows.stop - rows.start) * (columns.stop - columns.start) <= most
        assert rows.start % 16 == columns.start % 16 == 0
        total[rows.slice, columns.slice] += torch.outer(rows.weights(total), columns.weights(total))
    torch.testing.assert_close(total, torch.ones_like(total))


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_tiled_matches_untiled(method, monkeypatch):
    scene = demo_scene(203, 301)
    capture = CodedCamera(Mask("fixed", block=2) if method == "nayar" else Mask(), bayer="GBRG")(
        scene
    )
    if method in ("admm", "paper"):
        reconstructor = CSCHDRReconstructor(
            load_filters(preset="paper").weight[:12].detach(), method=method, iterations=20
        )
    else:
        reconstructor = make_reconstructor(method)
    whole = reconstructor(capture)
    limit_tiles(monkeypatch, reconstructor, 176**2)
    tiled = reconstructor(capture)
    assert pu21_psnr(tiled, scene) == pytest.approx(pu21_psnr(whole, scene), abs=0.05)
    # A seam would stand out as a row or a column of differences.
    difference = (encode_pair(tiled, scene)[0] - encode_pair(whole, scene)[0]).abs()
    assert max(difference.mean((0, 1, 2)).max(), difference.mean((0, 1, 3)).max()) < 1


@pytest.mark.parametrize("method", ["unrolled", "interpolation"])
@pytest.mark.parametrize("bayer", [None, "RGGB"])
def test_a_consumed_capture_gives_the_same_result(method, bayer, monkeypatch):
    capture = CodedCamera(bayer=bayer)(demo_scene(270, 170))
    reconstructor = make_reconstructor(method, preset="fast", check=False)
    limit_tiles(monkeypatch, reconstructor, 112**2)
    expected = reconstructor(capture)
    result = reconstructor.consume(capture)
    assert torch.equal(result, expected)
    if method == "interpolation":
        assert (result.data_ptr() == capture.image.data_ptr()) == (bayer is None)


@pytest.mark.parametrize(
    ("preset", "precision", "shares_cores", "pairs"),
    [
        ("fast", torch.float32, False, False),
        ("fast", torch.float32, True, True),
        ("default", torch.float32, True, False),
        ("default", torch.bfloat16, False, True),
    ],
)
def test_tiles_are_paired_only_where_that_gains(scene, preset, precision, shares_cores, pairs):
    solver = CSCHDRReconstructor.pretrained(preset=preset, precision=precision).solver
    solver.shares_cores = shares_cores
    assert solver.plan(CodedCamera()(scene), 1e9).pairs_tiles == pairs


def test_the_budget_sets_the_tile_size(scene):
    capture, seen = CodedCamera()(demo_scene(200, 300)), []
    reconstructor = CSCHDRReconstructor.pretrained(memory_budget=30e6)
    reconstructor.solver.register_forward_pre_hook(
        lambda _, inputs: seen.append(inputs[0].value[0, 0].numel())
    )
    reconstructor(capture)
    assert len(seen) > 1 and max(seen) * reconstructor.solver.model.bytes_per_pixel <= 30e6
    with pytest.raises(InputError, match="budget is too small"):
        CSCHDRReconstructor.pretrained(memory_budget=1e6)(capture)
