"""Bad pixels, responses, masks and PSFs that come as tables."""

from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image

from csc_hdr import CodedCamera, InputError
from csc_hdr.io import read_capture
from csc_hdr.io.arrays import read_bad_pixels, read_psf
from csc_hdr.io.camera_texts import parse_response


@pytest.mark.parametrize(
    "text",
    [
        "3 1\n0 2\n",
        "3 1 # a very hot one\n0 2\n",
        "3 1 1136073600\n0 2 0\n",
        "row,column\n1,3\n2,0\n",
        "# row col\n1 3\n2 0\n",
        "# A 6x4 sensor\n# (y, x)\n1 3\n2 0\n",
        "Bad pixels of camera A\n3,1\n0,2\n",
        ",x,y\n0,3,1\n1,0,2\n",
        ",0,1\n0,3,1\n1,0,2\n",
        "ID,PosX,PosY\n1,3,1\n2,0,2\n",
        "No. Y (px) X (px)\n1 1 3\n2 2 0\n",
        "id;row;col;value\n1;1;3;255\n2;2;0;255\n",
        None,
    ],
)
def test_bad_pixels_come_as_a_list_or_a_picture(text):
    bad = np.zeros((4, 6), bool)
    bad[1, 3] = bad[2, 0] = True
    Image.fromarray(bad).save("bad.png")
    Path("bad.csv").write_text(text or "")
    Image.new("L", (6, 4), 99).save("a.png")
    found = read_capture("a.png", bad_pixels="bad.csv" if text else "bad.png")
    assert np.array_equal(found.mask[0, 0] == 0, bad)
    with pytest.raises(InputError, match="bad pixel at 6, 1 is not one of 6×4"):
        read_capture("a.png", bad_pixels=np.array([[6, 1]]))


@pytest.mark.parametrize(
    "text", ["Zeile;Spalte\n1;3\n", "1 3 1\n2 0 2\n", "# i row\n1 3\n", "i,j\n1,3"]
)
def test_a_list_whose_columns_are_unclear_is_refused(text):
    Path("bad.txt").write_text(text)
    with pytest.raises(InputError, match="header that names them x and y"):
        read_bad_pixels("bad.txt")


@pytest.mark.parametrize(
    "rows",
    [
        "code,linear 0,0 512,512 2560,16384 3840,1048575",
        "linear;code 0;0 512;512 16.384;2.560 1.048.575;3.840",
        'code,linear 0,0 512,512 "2,560","16,384" "3,840","1,048,575"',
        "code;linear 0;0 512;512 2'560;16'384 3'840;1'048'575",
        "0;0 512;512 2\xa0560;16\xa0384 3\xa0840;1\xa0048\xa0575",
    ],
)
def test_a_table_of_codes_is_not_stretched_to_full_scale(rows):
    Path("t.csv").write_text(rows.replace(" ", "\n"))
    response = parse_response("inverse:t.csv")
    linear = response.decode(torch.tensor([512, 2560, 3840, 4095]) / 4095) * 1048575
    assert linear.tolist() == pytest.approx([512, 16384, 1048575, 1048575], rel=1e-4)
    assert float(response.encode(torch.tensor(1.0))) == pytest.approx(3840 / 4095)


def test_a_psf_past_the_limit_is_refused_unless_its_rim_is_empty():
    with pytest.raises(InputError, match="501×501 pixels is past the limit"):
        CodedCamera(psf=torch.ones(501, 501))
    assert CodedCamera(psf=torch.nn.functional.pad(torch.ones(3, 3), (249,) * 4)).psf.shape[2] == 3


@pytest.mark.parametrize(
    ("header", "first"),
    [
        ("0,1,2", None),
        ("PSF of lens A,,\n,,\n0,1,2", None),
        (",0,1,2", 0),
        (" ,X0,X1,X2", 1),
        ('"","V1","V2","V3"', 1),
        ("", 0),
        ("0,1,2,3", 1),
    ],
)
def test_counting_labels_are_no_part_of_a_table(header, first):
    kernel = np.array([[1, 2, 1], [2, 4, 3], [1, 2, 1]]) / 17
    labels = [""] * 3 if first is None else [f"{first + index}," for index in range(3)]
    rows = [label + ",".join(map(str, row)) for label, row in zip(labels, kernel, strict=True)]
    Path("k.csv").write_text("\n".join([header, *rows]))
    np.testing.assert_allclose(read_psf("k.csv")[0, 0], kernel, rtol=1e-6)


def test_labelled_rows_may_end_in_a_separator():
    Path("k.csv").write_text(",0,1,2,\n0,1,2,1,\n1,2,4,2,\n2,1,2,1,\n")
    assert (16 * read_psf("k.csv")).flatten().tolist() == [1, 2, 1, 2, 4, 2, 1, 2, 1]


def test_a_decompanding_table_is_named_as_one_or_warned_of(cli, scene):
    np.savetxt("table.txt", (np.linspace(0, 1, 256) ** 2.5 * 2**20).round())
    response = parse_response("inverse:table.txt")
    assert response.decode(torch.tensor(0.5)).item() == pytest.approx(0.5**2.5, rel=1e-3)
    capture = CodedCamera(response=response, sensor_range=(0.001, 1))(scene.sqrt() / 4)
    Image.fromarray((capture.image[0].permute(1, 2, 0) * 255).round().byte().numpy()).save("a.png")
    command = (
        "reconstruct",
        "a.png",
        "-o",
        "a.exr",
        "--mask",
        "four-exposure",
        "--method",
        "nayar",
    )
    assert cli(*command, "--response", "inverse:table.txt")[::2] == (0, [])
    assert "--response inverse:FILE" in cli(*command, "--response", "table.txt")[2][0]
