"""The frozen models of releases 0.1 and 0.2. Their stored results are in test_stored_files."""

import pytest
import torch
import torch.nn.functional as F

from csc_hdr import CodedCamera, CSCHDRReconstructor
from csc_hdr.camera.optics import as_psf
from csc_hdr.layers import SpectralSolve
from csc_hdr.layers.unshuffled import polyphase_kernel
from csc_hdr.legacy.models.architecture import LegacyArchitecture
from csc_hdr.legacy.models.model import LegacyModel


@torch.no_grad()
def test_z_step_satisfies_its_normal_equations():
    """(ρ + DᵀPᵀPD)·z = Dᵀg, checked with spatial convolutions on a periodic grid."""
    model = LegacyModel(LegacyArchitecture(stages=1, filters=20)).double()
    model.bank.weight.mul_(3)
    psf = as_psf(torch.rand(3, 5, 5).double())
    kernel, filters = polyphase_kernel(psf), model.bank.filters
    slope = torch.randn(1, 12, 6, 8).double()

    def apply(weight, planes, transposed=False):
        weight = weight.transpose(0, 1).flip(2, 3) if transposed else weight
        return F.conv2d(F.pad(planes, (1,) * 4, "circular"), weight)

    residual = SpectralSolve()(slope, model.invert(psf, (6, 8)))
    maps = apply(filters, residual)
    curved = apply(filters, apply(kernel, apply(kernel, apply(filters, maps, True)), True))
    torch.testing.assert_close(model.log_damping.exp() * maps + curved, apply(filters, slope))


@pytest.mark.parametrize("weights", ["model_v1.pt", "model_v2.pt"])
def test_the_cached_system_follows_the_filters(root, scene, weights):
    capture = CodedCamera()(scene)
    used, fresh = (
        CSCHDRReconstructor.pretrained(root / "tests/fixtures" / weights) for _ in range(2)
    )
    before = used(capture)
    for reconstructor in (used, fresh):
        reconstructor.solver.model.bank.weight.data.mul_(0.5)
    assert torch.equal(used(capture), fresh(capture))
    assert not torch.equal(before, fresh(capture))
