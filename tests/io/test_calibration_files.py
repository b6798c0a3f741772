"""Masks, PSFs, response curves and filter banks."""

import contextlib
import os
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image
from scipy.io import savemat

from csc_hdr import CSCHDRReconstructor, FilterBank, InputError, Response
from csc_hdr.io import load_filters, read_image, save_filters
from csc_hdr.io.arrays import read_mask, read_psf
from csc_hdr.io.responses import read_response

CURVE = Response.from_table([0, 0.5, 0.75, 1], [0, 0.25, 0.5, 1])
DORF = "film A\ngraph: log-log\nI =\n0.0e+000 2.5e-001 5.0e-001 1.0e+000\n"
DORF += "B =\n0.0e+000 5.0e-001\n7.5e-001 1.0e+000\n"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    "text",
    [
        "0,0\n0.25,0.5\n0.5,0.75\n1,1",
        "Kamera Ä\n\nBelichtung;Wert\n0;0\n0,25;0,5\n0,5;0,75\n1;1\n;\n",
        '"x","y"\n"0","0"\n"0,25","0,5"\n"0,5","0,75"\n"1","1"\n',
        "# note\n0 0\n0,25   0,5\n0,5 0,75\n1 1\n",
        "code\tirradiance\n0\t0\n100\t25%\n150\t50%\n200\t100%\n",
        "0, 0.25, 0.5, 1\n0, 0.5, 0.75, 1\n",
        ",exposure,value\n0,0,0\n1,0.25,0.5\n2,0.5,0.75\n3,1,1\n",
        "x,y,note\n0,0,checked\n0.25,0.5\n0.5,0.75,\n1,1,last",
        DORF,
    ],
)
def test_a_response_reads_however_it_was_saved(text, newline, encoding):
    Path("curve.csv").write_bytes(text.replace("\n", newline).encode(encoding))
    assert read_response("curve.csv") == CURVE


def test_one_of_several_dorf_curves_is_picked_by_name():
    Path("dorf.txt").write_text("film B\ngraph\nI =\n0 1\nB =\n0 1\n" + DORF)
    assert read_response("dorf.txt", "film A") == CURVE
    with pytest.raises(InputError, match="2 curve.*film B, film A"):
        read_response("dorf.txt")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("0,0\n.5,.8\n.7,.6\n1,1", "not monotonic"),
        ("0,0\n.5,oops\n1,1", "line 2: 'oops'"),
        ("0,0\n.5\n1,1", "line 2: column 2 is empty"),
        ("n/a,0\n.5,.7\n1,1", "line 1: 'n/a'"),
        ("x,y\n0,\n1,", "only one holds numbers"),
        ("0,0\n0,25\n0,5\n1,0", "decimal commas"),
        ("0,0\n#N/A,.7\n1,1", "line 2: '#N/A'"),
        ("just words", "no table"),
    ],
)
def test_a_bad_response_names_its_cause(text, cause):
    Path("curve.csv").write_text(text)
    with pytest.raises(InputError, match=f"^curve.csv: .*{cause}"):
        read_response("curve.csv")


@given(
    st.lists(st.sampled_from([*'019.,;e-\t \n\n"#', "I =", "B =", "1e999", "x"]), max_size=40)
    .map("".join)
    .map(str.encode)
    | st.binary()
)
def test_fuzzed_text_reads_or_fails_cleanly(content):
    Path("a.txt").write_bytes(content)
    with contextlib.suppress(InputError):
        assert read_response("a.txt").decode(torch.linspace(0, 1, 9)).diff().min() >= 0
    with contextlib.suppress(InputError):
        assert read_mask("a.txt").isfinite().all()


def test_masks_and_psfs_read_alike_from_every_format():
    codes = np.random.default_rng(0).integers(1, 256, (5, 7), np.uint8)
    values = codes / 255
    np.save("a.npy", values)
    savemat("a.MAT", {"anything": values, "note": "text", "version": 2.0}, appendmat=False)
    np.savetxt("a.txt", values)
    np.savetxt("a.csv", values, delimiter=";")
    Image.fromarray(codes).convert("RGB").save("a.png")
    for name in ("a.npy", "a.MAT", "a.txt", "a.csv", "a.png"):
        np.testing.assert_allclose(read_mask(name)[0], values, rtol=1e-6)
        np.testing.assert_allclose(read_psf(name)[0, 0], values / values.sum(), rtol=1e-5)


def test_filter_banks_in_any_order():
    bank = FilterBank.random(7, 4)
    filters = bank.weight.detach().numpy()
    save_filters("a.pt", bank)
    np.save("first.npy", filters)
    np.save("sporco.npy", filters.transpose(1, 2, 0)[:, :, None, None])
    savemat("a.mat", {"d": filters.transpose(1, 2, 0), "Dz": np.ones((9, 9))})
    for name in ("a.pt", "first.npy", "sporco.npy", "a.mat"):
        assert torch.equal(load_filters(name).weight, bank.weight)


class MakesAFolder:
    def __reduce__(self):
        return os.mkdir, ("ran",)


def test_no_file_runs_code():
    torch.save({"filters": MakesAFolder()}, "a.pt")
    np.save("a.npy", np.array([MakesAFolder()]))
    for load, name in (
        (load_filters, "a.pt"),
        (CSCHDRReconstructor.pretrained, "a.pt"),
        (read_mask, "a.npy"),
        (read_image, "a.npy"),
    ):
        with pytest.raises(InputError, match="pickled"):
            load(name)
    assert not Path("ran").exists()


def test_one_column_of_exposures_is_not_taken_for_pixel_values(tmp_path):
    (path := tmp_path / "curve.csv").write_text("Exposure\n0\n0.25\n1\n")
    with pytest.raises(InputError, match="inverse:FILE"):
        read_response(path)
    assert read_response(path, inverse=True).decode(torch.tensor(0.5)) == pytest.approx(0.25)
