import pytest

from csc_hdr.evaluation.demo_scene import demo_scene
from tests.dual_iso_files import write_dual_iso


@pytest.fixture(scope="session")
def shoot():
    return write_dual_iso


@pytest.fixture(scope="session")
def room():
    return demo_scene(256, 384) / 90
