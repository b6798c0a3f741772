"""What an evaluation's dashboard says first, and what its results record."""

import json
from importlib.metadata import version
from pathlib import Path

import pytest
import torch
from tensorboard.plugins.hparams.metadata import SESSION_START_INFO_TAG
from tensorboard.plugins.hparams.plugin_data_pb2 import HParamsPluginData

from csc_hdr import CodedCamera, Mask, evaluate
from csc_hdr.evaluation import evaluator
from csc_hdr.evaluation.dashboard import show_scores, verdict
from csc_hdr.evaluation.tables import Table


class Gain(torch.nn.Module):
    def __init__(self, gain):
        super().__init__()
        self.gain = torch.nn.Parameter(torch.tensor(gain))

    def forward(self, capture):
        return capture.image * self.gain


def table_of(**scores):
    return Table(
        {"scene": f"$scene_{{{n}$", "method": method, "pu21_psnr": psnr, "pu21_ssim": 0.9}
        for method, own in scores.items()
        for n, psnr in enumerate(own)
    )


def test_the_verdict_names_the_best_its_lead_and_its_wins():
    table = table_of(a=[30.0, 30.0, 33.0], b=[35.0, 33.0, 31.0], c=[20.0, 34.0, 20.0])
    assert verdict(table) == "b leads by 2.00 dB, and is best on 1 of 3 scenes"
    assert verdict(table_of(a=[30.0, 31.0])) == "a scores 30.50 dB"


@pytest.mark.parametrize(
    "scores", [{"a": [30.0]}, {"a": [30.0 + n for n in range(12)], "b": [300.0] * 12}]
)
def test_the_summary_sorts_first_and_each_method_has_hyperparameters(dashboard, scores):
    show_scores(table_of(**scores), {name: {"weights": name * 2} for name in scores}, Path("out"))
    assert min(dashboard("out/pictures").Tags()["images"]) == "at a glance/1 PU21-PSNR"
    content = dashboard("out/a").PluginTagToContent("hparams")[SESSION_START_INFO_TAG]
    settings = HParamsPluginData.FromString(content).session_start_info.hparams
    assert (settings["method"].string_value, settings["weights"].string_value) == ("a", "aa")


def test_results_record_the_camera_the_weights_and_the_versions(scene):
    camera = CodedCamera(Mask("interleaved", (1, 0.25)), bits=12, read_noise=0.002, psf=None)
    evaluate({"a": Gain(1.0), "b": Gain(2.0), "c": Gain(1.0)}, {"s": scene[..., :32, :32]}, camera)
    results = json.loads(Path("runs/evaluate/results.json").read_text())
    recorded = results["cameras"]["s"]
    assert (recorded["mask"], recorded["bits"]) == ([1, 0.25], 12)
    assert recorded["read_noise"] == pytest.approx(0.002)
    a, b, c = (results["methods"][name]["weights"] for name in "abc")
    assert a == c != b and results["versions"]["torch"] == version("torch")


def test_times_leave_out_the_first_call(scene, monkeypatch):
    seconds = iter([100.0, 1.0, 2.0])
    monkeypatch.setattr(evaluator, "timed", lambda method, codes: (method(codes), next(seconds)))
    table = evaluate(Gain(1.0), [scene[..., :32, :32]] * 2)
    assert [row["seconds"] for row in table] == [1, 2]
