import pytest
import torch

from csc_hdr.cli import device_report

# A machine with a GPU may have little else.
WITHOUT_READERS = """
import os, runpy, sys
sys.modules.update(dict.fromkeys("OpenEXR rawpy imagecodecs tifffile h5py skimage sporco".split()))
sys.argv[:] = sys.argv[1:]
sys.path[0] = os.path.dirname(sys.argv[0])  # as for any script
runpy.run_path(sys.argv[0], run_name="__main__")
"""


@pytest.mark.slow
def test_the_cpu_agrees_with_itself(python, root):
    command = (root / "csc_hdr/__main__.py", "check-device", "--device", "cpu", "--size", 64)
    report = " ".join(python("-c", WITHOUT_READERS, *command).split())
    assert torch.__version__ in report and report.count("| ok |") == 19
    for check in (
        "log-admm",
        "gradients, trained",
        "neighbouring frames",
        "export",
        "training, a bank",
    ):
        assert f"| {check} | ok |" in report


@pytest.mark.slow
def test_a_device_s_benchmark_needs_no_reader(python, root):
    command = (root / "eval/benchmark.py", "--quick", "--parts", "inference", "training")
    report = python("-c", WITHOUT_READERS, *command)
    assert report.count("over its floor") == 4 and "a training step" in report


def test_a_difference_and_a_failure_are_reported(cli, monkeypatch):
    def checks(_):
        yield device_report._Check("drifts", lambda _: lambda: torch.rand(()), torch.dist, "", 0)
        yield device_report._Check("breaks", lambda _: lambda: 1 / 0, torch.dist, "", 0)

    monkeypatch.setattr(device_report, "_checks", checks)
    code, report, _ = cli("check-device", "--device", "cpu", "--size", 32)
    report = " ".join(report.split())
    assert code == 1 and "| drifts | DIFFERS |" in report and "| ZeroDivisionError" in report


@pytest.mark.skipif(torch.cuda.is_available(), reason="needs a machine without a GPU")
def test_a_missing_gpu_is_named(cli):
    code, _, errors = cli("check-device")
    assert code != 0 and "cannot use the device 'cuda'" in errors[0]
