"""The default method of `CSCHDRReconstructor(filters)`."""

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from lightning.pytorch import LightningModule
from torch.fft import irfft2, rfft2
from torch.utils.data import DataLoader

from csc_hdr import CodedCamera, CSCHDRReconstructor, FilterBank, InputError, InputWarning, Mask
from csc_hdr.baselines import Interpolation
from csc_hdr.camera.measurements import noise_floor
from csc_hdr.core.distributed import Hardware
from csc_hdr.io import load_filters
from csc_hdr.methods.classical.solver import ClassicalSolver
from csc_hdr.methods.log_admm import thresholds
from csc_hdr.methods.log_admm.completion import completed
from csc_hdr.methods.log_admm.dictionary import Dictionary
from csc_hdr.metrics.scores import pu21_psnr
from studies.cameras import HARD_PSFS
from studies.dim_scenes import NOISY

NOISY_ROW_PAIRS = {"mask": Mask("interleaved", block=2), "bayer": "RGGB", "shot_noise": 5e-4}


@pytest.fixture(scope="module")
def photo():
    from skimage import data

    pixels = torch.from_numpy(data.chelsea()[40:232, 100:356]).permute(2, 0, 1)[None] / 255
    return (F.avg_pool2d(pixels**2.2, 2) + 0.004) * 2 ** torch.linspace(-6, 0, 128)


def gain_over_interpolation(model, capture, truth):
    return pu21_psnr(model(capture), truth) - pu21_psnr(Interpolation(check=False)(capture), truth)


def test_the_z_step_solves_its_system():
    """Away from the grid's edge, where the convolutions do not wrap as the FFT does."""
    bank, target = Dictionary(torch.randn(5, 3, 4).double(), (24, 20)), torch.randn(1, 1, 24, 20)
    spectrum = rfft2(target.double()) * bank.inverse[..., 0, 0]
    maps, offset = bank.analyse(irfft2(spectrum)), irfft2(spectrum * bank.offset_gain)
    rebuilt = bank.synthesise(maps) + offset
    torch.testing.assert_close(rebuilt[..., 4:-4, 4:-4].float(), target[..., 4:-4, 4:-4])


def test_gradients_of_the_filters_match_finite_differences():
    camera = CodedCamera("gaussian", response="linear", bits=None, sensor_range=(0, 1))
    capture = camera(torch.rand(1, 3, 6, 5).double() * 0.6 + 0.2)
    filters = torch.randn(2, 3, 2).double().requires_grad_()
    assert torch.autograd.gradcheck(
        lambda bank: CSCHDRReconstructor(bank, iterations=2)(capture), filters, fast_mode=True
    )


@pytest.mark.parametrize(
    ("camera", "least"),
    [
        ({}, 8.8),
        (NOISY_ROW_PAIRS, 2.6),
        ({"mask": Mask("fixed", (1, 1 / 4, 1 / 4, 1 / 16)), "bayer": "quad-RGGB"}, 5.7),
        ({"mask": "binary"}, 3.9),
        *zip(({"psf": psf} for psf in HARD_PSFS.values()), (4.2, 5.4, 5.8, 17.7), strict=True),
    ],
    ids=["default", "noisy mosaic", "Quad Bayer", "binary", *HARD_PSFS],
)
def test_it_beats_interpolation(camera, least, photo):
    capture = CodedCamera(**camera)(photo)
    assert gain_over_interpolation(CSCHDRReconstructor(check=False), capture, photo) > least


def test_it_beats_interpolation_in_grey(photo):
    grey = photo.mean(1, keepdim=True)
    assert gain_over_interpolation(CSCHDRReconstructor(), CodedCamera()(grey), grey) > 7.7


@pytest.mark.slow
@pytest.mark.parametrize(("camera", "least"), [({}, 8.2), (NOISY_ROW_PAIRS, 2.2)])
@pytest.mark.parametrize("scale", [1e-3, 100])
def test_a_stranger_s_filters_work_at_any_scale(camera, least, scale, photo):
    stock = pytest.importorskip("sporco.util").convdicts()["G:8x8x32"]
    model = CSCHDRReconstructor(scale * torch.from_numpy(stock).float().permute(2, 0, 1))
    assert gain_over_interpolation(model, CodedCamera(**camera)(photo), photo) > least


@pytest.mark.slow
@pytest.mark.parametrize("camera", [{}, NOISY_ROW_PAIRS], ids=["default", "noisy mosaic"])
@pytest.mark.parametrize("bank", [None, FilterBank.random(12, 5)], ids=["shipped", "random"])
def test_more_iterations_are_never_clearly_worse(camera, bank, photo):
    capture = CodedCamera(**camera)(photo)
    scores = [
        pu21_psnr(CSCHDRReconstructor(bank, iterations=count, check=False)(capture), photo)
        for count in (1, 2, 3, 5, 8, 10, 12, 40)
    ]
    assert (np.maximum.accumulate(scores) - scores).max() < 0.1, scores


@pytest.mark.parametrize("camera", [{}, {"bayer": "RGGB"}, {"psf": 1.5}], ids=str)
@pytest.mark.parametrize("brightness", [30, 1000, 30000])
def test_a_lamp_has_no_dark_ring(camera, brightness):
    distance = torch.from_numpy(np.hypot(*np.mgrid[-24:24, -24:24]))
    scene = torch.where(distance < 4, 0.02 * brightness, 0.02).expand(1, 3, -1, -1)
    result = CSCHDRReconstructor(check=False)(CodedCamera(sensor_range=(1e-3, 1), **camera)(scene))
    assert result[0, :, distance >= 4].min() > 0.02 / 2


@pytest.mark.parametrize("radius", [2, 3, 4])
def test_a_clipped_lamp_does_not_run_away(radius):
    distance = torch.from_numpy(np.hypot(*np.mgrid[-24:24, -24:24]))
    scene = torch.where(distance < radius, 100.0, 2e-4).expand(1, 3, -1, -1)
    camera = CodedCamera(Mask("interleaved", block=2), bayer="RGGB", sensor_range=(1e-4, 0.1))
    assert 10 < CSCHDRReconstructor(check=False)(camera(scene)).max() < 300


def test_strips_give_what_the_whole_picture_does(photo, monkeypatch):
    capture, model = CodedCamera()(photo), CSCHDRReconstructor(iterations=3)
    whole = model.solve(capture).radiance
    monkeypatch.setattr(thresholds, "_STRIP_VALUES", 1)
    torch.testing.assert_close(model(capture), whole, rtol=1e-3, atol=1e-6)


@pytest.mark.parametrize("has_a_schedule", [True, False])
def test_solve_gives_sparse_maps_that_rebuild_log_radiance(photo, has_a_schedule):
    bank, seen = load_filters() if has_a_schedule else FilterBank(load_filters().weight), []
    capture = CodedCamera(sensor_range=(0, 1), psf=None)(photo[:, :1].sqrt())
    found = CSCHDRReconstructor(bank).solve(capture, lambda step, _: seen.append(step))
    assert seen == [*range(1, 11)] and found.residuals.shape == (10, 2)
    assert found.maps.shape == (1, 1, 16, 96, 128) and (found.maps == 0).float().mean() > 0.1
    detail = bank.synthesise(found.maps) / 3**0.5  # of brightness, which three colours share
    error = (detail.exp() * found.offset - noise_floor(capture)) / found.radiance - 1
    assert error[..., 2:-2, 2:-2].abs().quantile(0.99) < 1e-3


@pytest.mark.slow
def test_it_exports(photo):
    camera = CodedCamera(bayer="RGGB", sensor_range=(0, 1))
    model = CSCHDRReconstructor(camera=camera, iterations=1, check=False)
    model.export("model.pt2")
    for scene in (photo[..., :40, :52], photo[..., :33, :70].expand(2, -1, -1, -1)):
        codes = camera(scene).image
        assert pu21_psnr(torch.export.load("model.pt2").module()(codes), model(codes)) > 50


@pytest.mark.parametrize("option", [{"beta": 0.1}, {"smoothness": 2}, {"tolerance": 1e-3}], ids=str)
def test_the_options_of_eq_11_need_its_method(option):
    solver = CSCHDRReconstructor(method="admm", **option).solver
    assert isinstance(solver, ClassicalSolver) and len(solver.filters) == 100
    with pytest.raises(InputError, match="not for log-admm"):
        CSCHDRReconstructor(**option)


def test_a_state_dict_of_admm_gives_what_it_gave(photo):
    capture, old = CodedCamera()(photo[..., :16, :16]), CSCHDRReconstructor(method="admm")
    for new in (CSCHDRReconstructor(), CSCHDRReconstructor(load_filters())):
        new.load_state_dict(old.state_dict())
        assert torch.equal(new(capture), old(capture))


@pytest.mark.parametrize("shape", [(8, 8), (5, 5), (1, 4), (1, 1)], ids=str)
def test_a_completed_bank_passes_the_finest_frequencies(shape):
    smooth = torch.rand(6, *shape) + 1
    whole = completed(smooth)
    finest = torch.fft.fft2(whole, (16, 16)).abs().square().sum(0)[[8, 0, 8], [0, 8, 8]]
    assert len(whole) == 9 and finest.min() > 1.999 * smooth.square().sum()


@pytest.mark.parametrize("change", [0, 0.1])
def test_a_completed_bank_is_saved_and_loaded_with_its_results(photo, change):
    capture, model = (
        CodedCamera()(photo[..., :32, :32]),
        CSCHDRReconstructor(FilterBank.random(4, 4)),
    )
    with torch.no_grad():
        model.solver.schedule += change
    model.save("bank.pt")
    loaded = CSCHDRReconstructor()
    loaded.load_state_dict(model.state_dict())
    assert pu21_psnr(CSCHDRReconstructor("bank.pt")(capture), model(capture)) > 70
    assert torch.equal(loaded(capture), model(capture))
    model.load_state_dict(CSCHDRReconstructor().state_dict())
    assert torch.equal(model(capture), CSCHDRReconstructor()(capture))


@pytest.mark.slow
@pytest.mark.parametrize("iterations", [7, 10, 40])
def test_a_stranger_s_bank_is_within_2_db_under_a_noisy_mosaic(photo, iterations):
    stock = torch.from_numpy(pytest.importorskip("sporco.util").convdicts()["G:8x8x32"]).float()
    capture = NOISY.camera(photo)(photo)
    theirs = CSCHDRReconstructor(stock, iterations=iterations, check=False)(capture)
    ours = CSCHDRReconstructor(check=False)(capture)
    assert pu21_psnr(theirs, photo) > pu21_psnr(ours, photo) - 2


class Pipeline(LightningModule):
    def __init__(self, **options):
        super().__init__()
        self.reconstructor = CSCHDRReconstructor(FilterBank.random(3, 3), iterations=2, **options)
        self.gain = torch.nn.Parameter(torch.ones(()))

    def training_step(self, scene):
        return (self.gain * self.reconstructor(CodedCamera()(scene)) - scene).abs().mean()

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters())


def test_filters_in_a_lightning_module_learn_or_warn(photo):
    def moves(module):
        trainer = Hardware("cpu").trainer(max_steps=1, enable_progress_bar=False)
        trainer.fit(module, DataLoader(photo[..., :16, :16]))
        return not module.reconstructor.solver.filters.equal(FilterBank.random(3, 3).weight)

    assert moves(Pipeline(differentiable=True))
    with pytest.warns(InputWarning, match="differentiable=True"):
        assert not moves(Pipeline())
