"""The classical solver against dense linear algebra and independent optimisers."""

import numpy as np
import pytest
import torch
from scipy import ndimage, optimize

from csc_hdr.camera.optics import as_psf
from csc_hdr.layers import ADMMIteration, ADMMStack, Problem, Shrinkage
from csc_hdr.methods.classical.coding import coding_objective, sparse_code
from csc_hdr.methods.classical.in_place import InPlaceIteration

SIZE, COUNT = (6, 7), 3
PIXELS = SIZE[0] * SIZE[1]
BETA, SMOOTHNESS, RHO1, RHO2 = 0.02, 0.3, 0.5, 0.4


def matrix(kernel):
    basis = np.eye(PIXELS).reshape(-1, *SIZE)
    return np.stack(
        [ndimage.convolve(image, np.asarray(kernel), mode="wrap").ravel() for image in basis], 1
    )


def iteration(kind=InPlaceIteration):
    return kind(BETA, RHO2, image_rho=RHO1, smoothness=SMOOTHNESS)


def instance(taps, filters_at_once=None):
    filters, psf = torch.randn(COUNT, *taps).double() / 3, as_psf(torch.rand(3, 3).double())
    value, weight = torch.rand(2, 1, 1, *SIZE).double()
    weight[..., 0, :3] = 0
    low, high = value.clone(), value.clone()
    high[..., 2, :], low[..., 4, :] = 1e30, -1e30
    problem = Problem(
        filters,
        psf,
        low=low,
        high=high,
        weight=weight,
        start=value * 0.5,
        filters_at_once=filters_at_once,
    )
    synthesis = matrix(psf[0, 0]) @ np.hstack([*map(matrix, filters), np.eye(PIXELS)])
    gradient = np.vstack([matrix([[1.0, -1.0]]), matrix([[1.0], [-1.0]])])
    return problem, synthesis, gradient, weight.numpy().ravel()


def offset_of(problem, state):
    return torch.fft.irfft2(state.offset, s=problem.size).numpy().ravel()


@pytest.mark.parametrize("taps", [(3, 3), (2, 4)])
@pytest.mark.parametrize("recording", [False, True])
def test_z_step_matches_a_dense_solve(taps, recording):
    problem, synthesis, gradient, _ = instance(taps)
    with torch.set_grad_enabled(recording):
        step = iteration()
        state = ADMMStack.of(step, 4)(problem)

        def maps_and_dual(state):
            sums = state.maps + state.map_dual
            return [t.numpy().ravel() for t in Shrinkage().split(sums, -BETA / RHO2, BETA / RHO2)]

        maps, dual = maps_and_dual(state)
        system = RHO1 * synthesis.T @ synthesis + RHO2 * np.eye(synthesis.shape[1])
        system[-PIXELS:, -PIXELS:] += 2 * SMOOTHNESS * gradient.T @ gradient
        targets = np.append(maps - dual, offset_of(problem, state))
        expected = np.linalg.solve(
            system,
            RHO1 * synthesis.T @ (state.image - state.image_dual).numpy().ravel() + RHO2 * targets,
        )
        state = step(problem, state)
    found = np.append(sum(maps_and_dual(state)) - dual, offset_of(problem, state))
    np.testing.assert_allclose(found, expected, atol=1e-10)


@torch.no_grad()
def test_converged_objective_matches_l_bfgs():
    problem, synthesis, gradient, weight = instance((3, 3))
    low, high, unknowns = problem.low.numpy().ravel(), problem.high.numpy().ravel(), COUNT * PIXELS

    def objective(split):
        positive, negative, offset = np.split(split, [unknowns, 2 * unknowns])
        image = synthesis @ np.append(positive - negative, offset)
        miss, slope = image - image.clip(low, high), gradient @ offset
        back = synthesis.T @ (weight * miss)
        value = (
            weight @ miss**2 / 2 + BETA * (positive + negative).sum() + SMOOTHNESS * slope @ slope
        )
        return value, np.concatenate(
            [
                BETA + back[:unknowns],
                BETA - back[:unknowns],
                back[unknowns:] + 2 * SMOOTHNESS * gradient.T @ slope,
            ]
        )

    bounds = [(0, None)] * (2 * unknowns) + [(None, None)] * PIXELS
    peer = optimize.minimize(
        objective,
        np.zeros(len(bounds)),
        jac=True,
        bounds=bounds,
        options={"ftol": 1e-15, "gtol": 1e-10},
    )
    state = ADMMStack.of(iteration(ADMMIteration), 3000)(problem)
    maps = state.maps.numpy().ravel()
    assert 0 < np.count_nonzero(maps) < maps.size / 4
    ours, _ = objective(np.concatenate([maps.clip(0), (-maps).clip(0), offset_of(problem, state)]))
    assert ours == pytest.approx(peer.fun, rel=1e-5)
    assert state.residuals.max() < 1e-5


def test_plain_coding_matches_sporco():
    cbpdn = pytest.importorskip("sporco.admm.cbpdn")
    image, filters = torch.randn(1, 1, 16, 16).double(), torch.randn(4, 5, 5).double() / 5
    options = cbpdn.ConvBPDN.Options(
        {"MaxMainIter": 2000, "RelStopTol": 1e-7, "rho": 2.0, "AutoRho": {"Enabled": False}}
    )
    peer = cbpdn.ConvBPDN(
        filters.permute(1, 2, 0).numpy(), image[0, 0].numpy(), 0.2, options, dimK=0
    )
    peer.solve()
    ours = (
        coding_objective(image, sparse_code(image, filters, 0.2, 1500), filters, 0.2)
        * image.numel()
    )
    assert ours == pytest.approx(peer.getitstat().ObjFun[-1], rel=1e-4)


@torch.no_grad()
@pytest.mark.parametrize("filters_at_once", [1, 2])
def test_working_in_place_and_in_chunks_does_not_change_the_iterate(filters_at_once):
    plain = instance((3, 3))[0]
    torch.manual_seed(0)
    chunked, step = instance((3, 3), filters_at_once)[0], iteration()
    whole = ADMMStack.of(iteration(ADMMIteration), 5)(plain).maps
    pieces = step.finish(chunked, ADMMStack.of(step, 5)(chunked)).maps
    assert len(chunked.filters) > len(plain.filters)
    torch.testing.assert_close(pieces, whole)


def test_shrink_gradients_match_finite_differences():
    values, above = (
        torch.randn(40).double().requires_grad_(),
        torch.rand(40).double().requires_grad_(),
    )
    below = (-torch.rand(40).double()).requires_grad_()
    assert torch.autograd.gradcheck(Shrinkage().split, (values, below, above))
