import pytest
import torch

from csc_hdr.kernels import elementwise, running


@pytest.fixture(autouse=True)
def for_any_size(monkeypatch):
    monkeypatch.setattr(elementwise, "_LEAST_VALUES", 1)
    with torch.no_grad():
        yield


@pytest.fixture(params=[8, 16], ids="{} lanes".format)
def lanes(request, monkeypatch):
    """LLVM splits vectors that are longer than the CPU's, so both widths run on any."""
    if request.param != running.vector_width():
        running._compiled.cache_clear()
        request.addfinalizer(running._compiled.cache_clear)
        for module in (running, elementwise):
            monkeypatch.setattr(module, "vector_width", lambda: request.param)
