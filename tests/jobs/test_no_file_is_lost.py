"""Runs on cards and folders replace only their own results, and skip only what they finished."""

import os
import shutil
from contextlib import suppress
from pathlib import Path
from tempfile import mkdtemp

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image

from csc_hdr import CodedCamera, InputError, InputWarning, Mask, reconstruct_files
from csc_hdr.io import read_image, write_capture, write_image
from tests.dual_iso_files import write_dual_iso

QUICK = {"method": "interpolation"}
CAMERA = CodedCamera(sensor_range=(0, 1), bits=12, psf=None)


def shoot(path, number):
    """Write a small capture of a grey whose level tells which shot it is."""
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    write_capture(path, CAMERA(torch.full((1, 3, 8, 8), number / 50)), mask=Mask())


def shot_in(path):
    return round(50 * float(read_image(path).median()))


def contents(folder="."):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


folders = st.sampled_from(["card", "card/day2", "other card", "Pictures"])
stems = st.sampled_from(["IMG_1", "img_1", "B"])
ages = st.sampled_from([0, 2_000_000_000])
events = st.one_of(
    st.tuples(st.just("shoot"), folders, stems, ages),
    st.tuples(st.just("stranger"), folders, stems, ages),
    st.tuples(st.just("run"), folders, folders, st.booleans()),
    st.tuples(st.just("run"), folders, st.just("Pictures"), st.just(False)),
)


@settings(max_examples=60)
@given(st.lists(events, min_size=4, max_size=12))
@pytest.mark.filterwarnings("ignore::csc_hdr.InputWarning")
def test_no_sequence_of_runs_loses_or_skips_a_file(tmp_path, events):
    root = Path(mkdtemp(dir=tmp_path))
    shots, strangers, results = {}, set(), {}
    for number, (kind, folder, *rest) in enumerate([("shoot", "card", "IMG_1", 0), *events], 1):
        if kind == "shoot":  # over an earlier shot, as on a card that was formatted
            shoot(path := root / folder / f"{rest[0]}.png", number)
            os.utime(path, (rest[1], rest[1]))
            shots[path] = number
        elif kind == "stranger" and not (path := root / folder / f"{rest[0]}.exr").exists():
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(b"not ours")
            os.utime(path, (rest[1], rest[1]))
            strangers.add(path)
        elif kind == "run":
            source, output, overwrite = root / folder, root / rest[0], rest[1]
            before, report = contents(root), None
            with suppress(InputError):
                report = reconstruct_files(
                    source, output, overwrite=overwrite, on_failure=lambda _: None, **QUICK
                )
            after = contents(root)
            wanted = {n for path, n in shots.items() if path.is_relative_to(source)}
            finished = [*report.written, *report.done] if report else []
            assert sorted(map(shot_in, finished)) == sorted(wanted)
            replaceable = {path for path in strangers if not path.is_relative_to(source)}
            changed = {path for path in before if after.get(path) != before[path]}
            assert changed <= results.keys() | (replaceable if overwrite else set())
            assert all(shot_in(path) == n for path, n in results.items())
            strangers -= changed
            results |= {path: shot_in(path) for path in finished}
            if report:
                again = reconstruct_files(source, output, on_failure=lambda _: None, **QUICK)
                assert not again.written and sorted(again.done) == sorted(finished)


@pytest.fixture
def card(scene):
    Path("card/day2").mkdir(parents=True)
    for name in ("card/IMG_1.DNG", "card/day2/IMG_2.DNG"):
        write_dual_iso(name, scene.sqrt() / 20, seed=len(name))
        Image.new("RGB", (8, 8)).save(Path(name).with_suffix(".JPG"))
    return contents()


@pytest.mark.parametrize("overwrite", [False, True])
@pytest.mark.parametrize(
    ("output", "kind"), [("card", "jpg"), ("card/day2", "dng"), ("Pictures", "dng")]
)
def test_a_camera_s_files_are_never_replaced(card, output, kind, overwrite):
    Path("Pictures").mkdir()
    shutil.copy("card/day2/IMG_2.DNG", "Pictures/IMG_1.dng")
    before = contents()
    report = reconstruct_files("card", output, format=kind, overwrite=overwrite, **QUICK)
    assert len(report.written) == 2 and before.items() < contents().items()
    for original in ("Pictures/IMG_1.dng", "card/IMG_1.JPG"):
        with pytest.raises(InputError, match="never replaced"):
            reconstruct_files("card/IMG_1.DNG", original, overwrite=True, **QUICK)


def test_a_stranger_s_file_needs_the_flag(cli):
    shoot("a.png", 7)
    write_image("b.exr", torch.ones(3, 2, 2))
    command = ("reconstruct", "a.png", "-o", "b.exr", "--method", "interpolation")
    code, _, (error,) = cli(*command)
    assert code == 1 and error.endswith("--overwrite") and shot_in("b.exr") == 50
    assert cli(*command, "--overwrite")[0] == 0 and shot_in("b.exr") == 7


@pytest.mark.slow
def test_a_rerun_with_wrong_flags_keeps_the_good_results(cli, scene):
    Path("in").mkdir()
    write_capture("in/a.png", CodedCamera(Mask(seed=4))(scene))
    command = ("reconstruct", "in", "-o", "out", "--preset", "fast")
    assert cli(*command)[0] == 0
    before = contents("out")
    for _ in range(2):
        code, _, errors = cli(*command, "--mask-seed", 5)
        assert code == 1 and "--mask" in errors[0] and contents("out") == before
    assert "1 already done" in cli(*command)[1]
    assert cli(*command, "--mask-seed", 5, "--force")[0] == 0 and contents("out") != before


def test_what_is_left_out_is_counted_and_named():
    for name in ("card/a.png", "card/$RECYCLE.BIN/b.png", "card/.Trash-1000/c.png", "far/d.png"):
        shoot(name, 7)
    Path("card/notes.txt").write_text("shot list")
    Path("card/link").symlink_to("../far")
    Path("card/gone.png").symlink_to("nowhere.png")
    with pytest.warns(InputWarning) as caught:
        report = reconstruct_files("card", "out", **QUICK)
    assert report.written == [Path("out/a.exr")]
    said = " ".join([*(str(one.message) for one in caught), *report.findings.values()])
    for name in ("$RECYCLE.BIN", ".Trash-1000", "notes.txt", "link", "gone.png"):
        assert name in said
    assert sum(map(len, report.left_out.values())) == 5


@pytest.mark.slow
def test_a_jpeg_names_no_place_owner_or_serial_number_unless_asked(scene):
    private = {315: "Zoe Owner", 50735: "SN-987654", 42032: "Zoe Owner", 42033: "SN-987654"}
    tags = {code: ("s", text) for code, text in private.items()} | {271: ("s", "Maker")}
    spaces = 'xmlns:rdf="http://www.w3.org/1999/02/22-rdf-syntax-ns#"'
    spaces += ' xmlns:dc="http://purl.org/dc/elements/1.1/"'
    spaces += ' xmlns:exif="http://ns.adobe.com/exif/1.0/"'
    place = 'dc:coverage="Rue Haute" exif:GPSLatitude="48"'
    xmp = f"<rdf:RDF {spaces}><rdf:Description {place}/></rdf:RDF>"
    tags[700] = ("B", [*xmp.encode()])
    write_dual_iso("a.dng", scene.sqrt() / 20, tags=tags)
    reconstruct_files("a.dng", "shared.jpg", **QUICK)
    reconstruct_files("a.dng", "own.jpg", private_tags=True, **QUICK)
    reconstruct_files("a.dng", "own.dng", **QUICK)
    for name, keeps in (("shared.jpg", False), ("own.jpg", True), ("own.dng", True)):
        content = Path(name).read_bytes()
        assert b"Maker" in content
        assert [text in content for text in (b"Zoe", b"SN-98", b"Rue Haute")] == [keeps] * 3, name
        # Of XMP, a JPEG takes only the descriptions.
        assert (b"GPSLat" in content) == (name == "own.dng"), name
