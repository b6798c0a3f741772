import pytest
import torch

from csc_hdr.studies import device_report


def test_the_cpu_agrees_with_itself(cli):
    code, report, errors = cli("check-device", "--device", "cpu", "--size", 32)
    assert (code, errors) == (0, []) and torch.__version__ in report
    for check in ("camera", "classical", "trained, fast, dual ISO", "training step"):
        assert f"| {check} | ok |" in " ".join(report.split())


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
