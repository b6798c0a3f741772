"""Where the kernels run, their cache, and threads and forks."""

import multiprocessing
import os
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from unittest import mock

import pytest
import torch
from torch.autograd import forward_ad

from csc_hdr import CodedCamera, CSCHDRReconstructor, FilterBank
from csc_hdr.kernels import running
from csc_hdr.kernels.fusion import conv2d, fusing, is_fused, pointwise
from csc_hdr.metrics.scores import pu21_psnr


@pytest.fixture
def launches():
    with mock.patch.object(running, "_in_threads", wraps=running._in_threads) as spy:
        yield spy


@pytest.fixture
def threads():
    before = torch.get_num_threads()
    yield torch.set_num_threads
    torch.set_num_threads(before)


def convolved(seed):
    generator = torch.Generator().manual_seed(seed)
    planes, kernel = (
        torch.randn(s, generator=generator) for s in ((2, 16, 61, 67), (16, 16, 3, 3))
    )
    with torch.no_grad(), fusing():
        return conv2d([planes], kernel, None)


def doubled_by_a_new_kernel():
    with fusing():
        return pointwise(lambda x: x + x)(torch.ones(4, 40))


def test_a_large_picture_gets_the_kernels_unless_they_are_turned_off(scene, launches, monkeypatch):
    capture = CodedCamera(psf=None)(scene.tile(1, 1, 5, 3))
    model = CSCHDRReconstructor(FilterBank.random(4, 3), iterations=1, check=False)
    fused, count = model(capture), launches.call_count
    monkeypatch.setenv("CSC_HDR_KERNELS", "0")
    assert pu21_psnr(fused, model(capture)) > 70 and launches.call_count == count > 0


@pytest.mark.slow
def test_a_small_picture_never_loads_the_compiler(python):
    program = """
import sys, torch
from csc_hdr import CodedCamera, CSCHDRReconstructor
capture = CodedCamera()(torch.rand(1, 3, 200, 300))
CSCHDRReconstructor(iterations=1)(capture), CSCHDRReconstructor.pretrained(preset="fast")(capture)
print("llvmlite" in sys.modules)
"""
    assert python("-c", program).strip() == "False"


def test_what_pytorch_must_see_stays_eager():
    plain = torch.ones(4, 40)
    with fusing():
        assert is_fused(plain)
        assert not (is_fused(plain.double()) or is_fused(plain.to("meta")))
        with torch.enable_grad():
            assert not is_fused(plain)
        with forward_ad.dual_level():
            assert not is_fused(forward_ad.make_dual(plain, plain))
        assert not torch.vmap(lambda row: torch.tensor(is_fused(row)))(plain).any()
    assert not is_fused(plain)


def test_machine_code_is_compiled_once_and_again_if_it_is_damaged():
    with mock.patch.object(running, "_optimised", wraps=running._optimised) as compiles:
        results = [doubled_by_a_new_kernel(), doubled_by_a_new_kernel()]
        (kept,) = Path("cache/csc-hdr/kernels").iterdir()
        assert compiles.call_count == 1
        kept.write_bytes(kept.read_bytes()[:-50])
        results.append(doubled_by_a_new_kernel())
        assert compiles.call_count == 2
    assert all((result == 2).all() for result in results)


@pytest.mark.filterwarnings("error")
def test_a_cache_that_cannot_be_written_costs_only_time():
    Path("cache").touch()
    assert (doubled_by_a_new_kernel() == 2).all()


@pytest.mark.parametrize("has_openmp", [True, False])
def test_kernels_follow_pytorch_s_threads_with_the_same_result(
    has_openmp, threads, launches, monkeypatch
):
    if not has_openmp:
        monkeypatch.setattr(running, "_openmp", lambda: None)
    results = []
    for count in (1, 3):
        threads(count)
        results.append(convolved(0))
        assert launches.call_args.args[2] == count
    assert torch.equal(*results)


def test_several_threads_may_compile_and_run_at_once(threads):
    threads(2)
    expected = [*map(convolved, range(12))]
    running._compiled.cache_clear()
    with ThreadPoolExecutor(4) as pool:
        assert all(map(torch.equal, pool.map(convolved, range(12)), expected))


def _in_a_child(expected):
    torch.set_num_threads(1)  # as a DataLoader's worker does
    os._exit(0 if convolved(0).equal(expected) and (doubled_by_a_new_kernel() == 2).all() else 1)


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*use of fork")
def test_a_fork_works_even_while_another_thread_compiles(threads):
    threads(2)
    expected = convolved(0)
    with ThreadPoolExecutor(1) as pool:
        pool.submit(torch.no_grad()(lambda: [doubled_by_a_new_kernel() for _ in range(30)]))
        fork = multiprocessing.get_context("fork")
        children = [fork.Process(target=_in_a_child, args=(expected,)) for _ in range(3)]
        for child in children:
            child.start()
        for child in children:
            child.join(120)
    assert [child.exitcode for child in children] == [0, 0, 0]
