"""The manual's examples run, and its links and names resolve."""

import doctest
import inspect
import re
import shlex
from pathlib import Path
from pkgutil import resolve_name

import pytest

import csc_hdr
from csc_hdr.io import write_image

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / name for name in ("README.md", "CHANGELOG.md", "checkpoints/README.md")]
PAGES += sorted(ROOT.glob("docs/*.md"))
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


@pytest.mark.slow
@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if blocks(page, "python") + blocks(page, "sh")],
    ids=lambda page: page.name,
)
def test_examples_run(page, cli, scene):
    """`sh` and `python` blocks run here; `shell` blocks need the user's files, or take long."""
    if page != ROOT / "README.md":  # its reader has no file yet
        write_image("scene.exr", scene[..., 16:64, 48:112])
    for line in "".join(blocks(page, "sh")).replace("\\\n", " ").splitlines():
        program, *arguments = shlex.split(line, comments=True)
        assert program == "csc-hdr" and cli(*arguments)[::2] == (0, []), line
    exec("\n".join(blocks(page, "python")), {})


@each_page
def test_flags_exist(page):
    sources = [*ROOT.glob("csc_hdr/cli/*.py"), *ROOT.glob("train/**/*.py"), *ROOT.glob("eval/*.py")]
    known = set(re.findall(r'"(--[a-z-]+)"', "".join(path.read_text() for path in sources)))
    known |= {"--iso-white", "--iso-shot-noise", "--iso-read-noise", "--help"}
    of_other_tools = {"--logdir", "--nproc-per-node", "--strict"}
    assert set(re.findall(r"(?<![\w-])--[a-z][a-z-]+", page.read_text())) <= known | of_other_tools


@each_page
def test_links_and_names_resolve(page):
    text = page.read_text()
    for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)", text):
        target = page.parent / name if name else page
        assert target.exists(), name
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text().lower(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).replace(" ", "-") for h in headings]
    for name in re.findall(
        r"`((?:calibration|camera|layers|methods|raw|learning|evaluation)\.\w+\.[\w.]+)`", text
    ):
        assert resolve_name(f"csc_hdr.{name}") is not None


MODULES = re.findall(r"^\| `(csc_hdr\.\w+)` \|", (ROOT / "docs/api.md").read_text(), re.MULTILINE)
PUBLIC = [f"{m}.{name}" for m in ("csc_hdr", *MODULES) for name in resolve_name(m).__all__]


@pytest.mark.parametrize("path", PUBLIC)
def test_a_public_name_is_listed_and_described_and_its_example_runs(path):
    name, text = path.rpartition(".")[2], inspect.getdoc(public := resolve_name(path))
    assert f"`{name}" in (ROOT / "docs/api.md").read_text() + (ROOT / "docs/layers.md").read_text()
    assert f".{name}\n" in (ROOT / "docs/reference.md").read_text()
    if inspect.isfunction(public):
        signature = inspect.signature(public)
        assert all(re.search(rf"^    \**{arg}: ", text, re.M) for arg in signature.parameters)
        assert ("Returns:" in text) == (signature.return_annotation is not None)
    example = doctest.DocTestParser().get_doctest(text, {}, name, None, None)
    failed, attempted = doctest.DocTestRunner().run(example)
    assert attempted and not failed


def test_one_version_everywhere():
    assert f"version: {csc_hdr.__version__}\n" in (ROOT / "CITATION.cff").read_text()
    assert f"## {csc_hdr.__version__}\n" in (ROOT / "CHANGELOG.md").read_text()
