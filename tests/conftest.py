import gc
import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from hypothesis import HealthCheck, settings
from torch._subclasses.fake_tensor import FakeTensorMode

from csc_hdr.cli.main import main
from csc_hdr.evaluation.demo_scene import demo_scene

ROOT = Path(__file__).parent.parent
os.environ["ORT_DISABLE_TELEMETRY"] = "1"

settings.register_profile(
    "seeded",
    derandomize=True,
    max_examples=40,
    deadline=None,
    database=None,
    suppress_health_check=[HealthCheck.function_scoped_fixture, HealthCheck.too_slow],
)
settings.load_profile("seeded")


def pytest_collection_finish():
    """Tracing a model makes millions of objects, and each collection would walk all of torch."""
    gc.freeze()
    gc.set_threshold(50_000)


@pytest.fixture(autouse=True)
def seeded_in_a_scratch_folder(tmp_path, monkeypatch):
    torch.manual_seed(0)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))


@pytest.fixture(scope="session")
def data():
    if not os.environ.get("CSC_HDR_DATA"):
        pytest.skip("needs third-party data; set CSC_HDR_DATA")
    return Path(os.environ["CSC_HDR_DATA"])


@pytest.fixture(scope="session")
def root():
    return ROOT


@pytest.fixture(scope="session")
def headline():
    """Our figure in that row of the README's table which has some words."""
    lines = (ROOT / "README.md").read_text("utf-8").splitlines()

    def figure(words):
        (row,) = (line for line in lines if line.endswith("** |") and words in line)
        return float(row.split("**")[-2])

    return figure


@pytest.fixture(scope="session")
def scene():
    return demo_scene(96, 144)


@pytest.fixture
def cli(capfd):
    """Run `csc-hdr` in this process; return its exit code, output and error lines."""

    def run(*arguments):
        capfd.readouterr()
        code = main([str(argument) for argument in arguments])
        printed = capfd.readouterr()
        return code, printed.out, printed.err.splitlines()

    return run


@pytest.fixture
def python():
    """Run a fresh interpreter, which must succeed; return its output."""

    def run(*arguments):
        loopback = {"MASTER_ADDR": "127.0.0.1", "OMP_NUM_THREADS": "1", "CUDA_VISIBLE_DEVICES": ""}
        command = [sys.executable, *map(str, arguments)]
        done = subprocess.run(
            command, capture_output=True, text=True, env=os.environ | loopback, timeout=300
        )
        assert done.returncode == 0, done.stderr[-3000:]
        return done.stdout

    return run


@pytest.fixture
def script(monkeypatch, capfd):
    """Run a script of the repository in this process, which must exit with `code`."""
    import runpy

    def run(path, *arguments, code=0):
        monkeypatch.setattr(sys, "argv", [path, *map(str, arguments)])
        with pytest.raises(SystemExit) as stop:
            runpy.run_path(str(ROOT / path), run_name="__main__")
        torch.set_flush_denormal(False)
        printed = capfd.readouterr()
        assert stop.value.code == code, printed.err
        return printed.out

    return run


@pytest.fixture
def dashboard():
    """The tags and events that TensorBoard would show for a folder."""
    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

    return lambda folder: EventAccumulator(str(folder)).Reload()


@pytest.fixture
def fake_cuda():
    try:
        with FakeTensorMode():
            torch.empty(1).to("cuda")
    except RuntimeError:
        pytest.skip("this PyTorch cannot fake a CUDA device without a driver")
