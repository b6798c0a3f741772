"""The library leaves the process as it found it. Only a command may change it, while it runs."""

import logging
import os
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch

from csc_hdr import CodedCamera, CSCHDRReconstructor, evaluate
from csc_hdr.core.threads import in_pairs
from csc_hdr.io import read_image, write_image


def settings():
    loggers = logging.root.manager.loggerDict.values()
    return (
        [os.fstat(descriptor).st_ino for descriptor in (1, 2)],
        torch.get_num_threads(),
        logging.root.manager.disable,
        {one.name: one.level for one in loggers if getattr(one, "level", 0)},
        list(warnings.filters),
    )


def test_importing_adds_no_log_handler_and_no_filter_of_ours(python):
    python(
        "-c",
        "import logging, warnings, torch, tifffile, imagecodecs, OpenEXR\n"
        "before = list(warnings.filters)\n"
        "from csc_hdr import *\n"
        "import csc_hdr.io.formats.tiff, csc_hdr.raw.shots\n"
        "assert warnings.filters == before and not logging.getLogger('tifffile').handlers",
    )


@pytest.mark.parametrize("name", ["a.exr", "a.png", "a.tif"])
def test_reading_redirects_no_output(name, scene, monkeypatch):
    write_image(name, scene)
    with monkeypatch.context() as patch:
        patch.delattr(os, "dup2")
        assert read_image(name).shape == scene.shape


def test_paired_tiles_leave_other_threads_their_count():
    def count_in_a_new_thread():
        with ThreadPoolExecutor(1) as pool:
            return pool.submit(torch.get_num_threads).result()

    before, both_started = torch.get_num_threads(), threading.Barrier(2, timeout=60)

    def work(_):
        both_started.wait()
        return torch.get_num_threads(), count_in_a_new_thread()

    torch.set_num_threads(4)
    try:
        assert [*in_pairs(work, range(2))] == [(2, 4), (2, 4)]
        assert torch.get_num_threads() == 4
    finally:
        torch.set_num_threads(before)


def test_calls_and_commands_leave_the_settings(scene, cli):
    def work():
        CSCHDRReconstructor.pretrained(preset="fast")(CodedCamera()(scene))
        evaluate("interpolation", scene[..., :32, :32])
        assert cli("preview", "missing.exr", "-o", "a.png")[0] == 1

    work()  # other libraries make settings of their own when they are imported
    logging.disable(logging.DEBUG)
    try:
        with warnings.catch_warnings():
            warnings.resetwarnings()
            before = settings()
            work()
            assert settings() == before
    finally:
        logging.disable(logging.NOTSET)
