"""Exported files, run by ONNX Runtime and by an interpreter that never imports this package."""

from importlib.util import find_spec
from pathlib import Path

import pytest
import torch

from csc_hdr import CodedCamera, CSCHDRReconstructor, InputError, Mask, Response
from csc_hdr.io import read_image, write_capture
from csc_hdr.methods.unrolled.architecture import Architecture
from csc_hdr.methods.unrolled.model import UnrolledADMM
from csc_hdr.metrics.scores import pu21_psnr

RAW = {"response": "linear", "bits": 14, "black_level": 0.03, "read_noise": 0.001, "psf": None}
CAMERAS = {
    "a random mask and a PSF": lambda: {},
    "dual ISO with a table": lambda: (
        {"mask": Mask("interleaved", block=2), "bayer": "GBRG", "psf": None}
        | {"response": Response.from_table([0, 0.5, 0.8, 0.9, 1])}
    ),
    "Quad Bayer coded by time": lambda: (
        RAW | {"mask": "fixed", "bayer": "quad-BGGR", "coded_by": "time"}
    ),
    "a mosaic with a PSF and its own mask and levels": lambda: (
        {"mask": torch.rand(45, 70), "bayer": "RGGB", "psf": 1.2, "response": "srgb"}
        | {"white_level": torch.tensor([0.9, 1, 0.95]).view(3, 1, 1)}
    ),
    "an array with white pixels": lambda: RAW | {"mask": "interleaved", "bayer": "RGBW"},
    "grey with a Gaussian mask": lambda: RAW | {"mask": "gaussian"},
}


def small_model(camera):
    """One stage has every operation, and is traced much sooner."""
    model = UnrolledADMM(Architecture(1, 12, 8, 0, timed=camera.coded_by == "time"))
    for weight in model.parameters():
        weight.data += 0.02 * torch.randn_like(weight)
    return CSCHDRReconstructor.pretrained(
        model, camera=camera, precision=torch.float32, check=False
    )


@pytest.mark.slow
@pytest.mark.parametrize("name", CAMERAS)
def test_onnx_runtime_matches_pytorch(name, scene):
    onnxruntime = pytest.importorskip("onnxruntime")
    camera = CodedCamera(**CAMERAS[name](), sensor_range=(0, 2))
    model, is_fixed = small_model(camera), isinstance(camera.mask, torch.Tensor)
    channels = 1 if "grey" in name else 3
    model.export("model.onnx", channels=1 if channels == 1 else None)
    session = onnxruntime.InferenceSession("model.onnx")
    sides = [45, 70] if is_fixed else ["height", "width"]
    assert session.get_inputs()[0].shape == ["batch", 1 if camera.bayer else channels, *sides]
    for batch, height, width in [(3, 45, 70)] + [(1, 96, 144), (1, 9, 16)] * (not is_fixed):
        truth = scene[:, :channels, :height, :width] * torch.rand(batch, 1, 1, 1).add(0.5)
        shot = camera(truth).image
        for codes in (torch.zeros_like(shot), torch.ones_like(shot), shot):
            result = torch.from_numpy(session.run(["radiance"], {"codes": codes.numpy()})[0])
            torch.testing.assert_close(result, model(codes), rtol=2e-3, atol=1e-4)
        assert pu21_psnr(result, truth) == pytest.approx(pu21_psnr(model(shot), truth), abs=0.01)


@pytest.mark.slow
def test_the_command_writes_a_program_that_loads_without_us(cli, python, scene):
    camera = CodedCamera(Mask("interleaved", (1, 0.125), 2), bayer="RGGB", **RAW)
    model = small_model(camera)
    model.save("small.pt")
    flags = ("--mask", "dual-iso:1,1/8", "--bayer", "RGGB", "--bits", 14)
    flags += ("--black-level", 0.03, "--noise", 0, 0.001)
    assert cli("export", "-o", "model.pt2", "--weights", "small.pt", *flags)[::2] == (0, [])
    shots = [camera(scene).image, camera(scene[..., :33, :50].expand(3, -1, -1, -1)).image]
    torch.save([(codes, model(codes)) for codes in shots], "cases.pt")
    python(
        "-c",
        "import sys, torch\n"
        "sys.modules['csc_hdr'] = None\n"
        "program = torch.export.load('model.pt2').module()\n"
        "for codes, expected in torch.load('cases.pt'):\n"
        "    torch.testing.assert_close(program(codes), expected, rtol=1e-3, atol=1e-5)",
    )


@pytest.mark.slow
@pytest.mark.skipif(not find_spec("openvino"), reason="needs OpenVINO")
def test_reconstruct_gives_the_same_in_openvino_and_traces_once(cli, scene, root, monkeypatch):
    from csc_hdr.methods import openvino_runtime

    camera = CodedCamera(**CAMERAS["Quad Bayer coded by time"]())
    small_model(camera).save("small.pt")
    write_capture("a.png", camera(torch.cat([scene] * 2, 3)[..., :90, :]))
    write_capture("b.png", camera(torch.cat([scene] * 2, 3)[..., 5:90, :] * 3))

    def run(*flags):
        flags = ("--weights", "small.pt", "--memory", 0.006, "--overwrite", *flags)
        # An untrained model fails the check on its result, and would be tried under rivals.
        flags = ("--force", "--no-self-calibration", *flags)
        code, _, errors = cli("reconstruct", "a.png", "b.png", *flags)
        return code, [error for error in errors if "is left in the result" not in error]

    assert run("-o", "torch") == run("-o", "openvino", "--runtime", "openvino") == (0, [])
    for name in ("a.exr", "b.exr"):
        assert pu21_psnr(read_image(f"openvino/{name}"), read_image(f"torch/{name}")) > 55

    (kept,) = Path("cache").rglob("*.graph")
    whole, traces = kept.read_bytes(), []
    monkeypatch.setattr(openvino_runtime, "_trace", lambda *_: traces.append(1) or whole[32:])
    assert run("-o", "again", "--runtime", "openvino") == (0, []) and not traces
    kept.write_bytes(whole[:-999] + bytes([whole[-999] ^ 1]) + whole[-998:])
    assert run("-o", "again", "--runtime", "openvino") == (0, []) and kept.read_bytes() == whole
    small_model(camera).save("small.pt")
    assert run("-o", "again", "--runtime", "openvino") == (0, [])
    assert len([*Path("cache").rglob("*.graph")]) == len(traces) == 2
    monkeypatch.setenv("XDG_CACHE_HOME", "small.pt")
    code, (warning, *_) = run("-o", "again", "--runtime", "openvino")
    assert code == 0 and "trace the model anew" in warning

    for cause, *flags in [
        ("runs on the CPU", "--device", "cuda"),
        ("releases 0.1 and 0.2", "--weights", root / "tests/fixtures/model_v2.pt"),
        ("applies to unrolled", "--method", "admm"),
    ]:
        code, _, errors = cli(
            "reconstruct", "a.png", "-o", "x.exr", "--runtime", "openvino", *flags
        )
        assert code == 1 and cause in errors[-1]


def test_what_cannot_be_exported_is_named(cli, root, tmp_path):
    with pytest.raises(InputError, match="admm and paper cannot be exported"):
        CSCHDRReconstructor(method="admm").export("model.pt2")
    small_model(CodedCamera()).save("small.pt")
    for cause, *flags in [
        (".onnx or .pt2", "-o", "model.txt"),
        ("give --black-level", "--mask", "dual-iso", "--bayer", "RGGB"),
        ("--save-calibration", "--mask", "auto"),
        ("a mosaic has 1 channel", "--bayer", "RGGB", "--channels", 3),
        ("releases 0.1 and 0.2", "--weights", root / "tests/fixtures/model_v2.pt"),
    ]:
        usual = ("-o", "model.pt2", "--weights", "small.pt", "--mask", "four-exposure")
        code, _, errors = cli("export", *usual, *flags)
        assert code != 0 and cause in errors[-1]
    assert [path.name for path in tmp_path.iterdir()] == ["small.pt"]
