"""Turning folders, globs and numbered frames into lists of files."""

import glob
import os
import re
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator
from pathlib import Path

from csc_hdr.core.errors import InputError
from csc_hdr.io.files import PathLike
from csc_hdr.io.images import READ_FORMATS

_FRAME_NUMBER = re.compile(r"%0?\d*d|#+")
_BINS = re.compile(r"[$#@]recycle(\.bin)?|recycle[dr]|\.trash(es|-\d+)?|lost\+found", re.IGNORECASE)
# Why something is left out.
_BIN, _FOLDER = "a recycle bin", "a folder"
LINKED_FOLDER, BROKEN_LINK = "a linked folder", "a broken link"
UNREADABLE, OTHER_KIND = "a folder that cannot be read", "another kind of file"
LeftOut = dict[str, list[Path]]


def is_pattern(source: PathLike) -> bool:
    """Return whether a source stands for several files. A file with an odd name is still one."""
    path = Path(source)
    return path.is_dir() or (
        not path.exists() and bool(glob.has_magic(str(source)) or _FRAME_NUMBER.search(path.name))
    )


def find_files(sources: Iterable[PathLike], suffixes: Collection[str] = READ_FORMATS) -> list[Path]:
    """Expand files, folders, globs and frames such as `a_%04d.png` or `a_####.png`, in natural
    order."""
    return search(sources, suffixes, descends=False)[0]


def search(
    sources: Iterable[PathLike], suffixes: Collection[str], descends: bool
) -> tuple[list[Path], LeftOut]:
    """Find files as `find_files` does, in subfolders too if it `descends`, and list all others."""
    found: list[Path] = []
    left_out: LeftOut = defaultdict(list)
    for source in sources:
        if not is_pattern(source):
            if not Path(source).exists():
                raise InputError(f"{source}: cannot be read: No such file or directory")
            found.append(Path(source))
            continue
        matches, is_folder = [], Path(source).is_dir()
        for path in sorted(_entries(source, descends, left_out), key=_natural_order):
            if reason := _reason_against(path, suffixes if is_folder else None):
                left_out[reason].append(path)
            else:
                matches.append(path)
        if not matches:
            others = "".join(f"; {line}" for line in left_out_lines(left_out).values())
            raise InputError(f"{source}: no images found{others}")
        found += matches
    return list(dict.fromkeys(found)), dict(left_out)


def left_out_lines(left_out: LeftOut) -> dict[str, str]:
    """Count and name what was left out, in one line for each reason."""
    return {
        reason: f"left out, as {reason} ({len(paths):,}): {', '.join(map(str, paths))}"
        for reason, paths in left_out.items()
        if paths
    }


def _entries(source: PathLike, descends: bool, left_out: LeftOut) -> Iterator[Path]:
    """Yield all that a pattern matches, with each folder that is not searched."""
    path = Path(source)
    if path.is_dir():
        yield from _inside(path, descends, left_out)
    elif _FRAME_NUMBER.search(path.name):
        name = re.compile(r"\d+".join(map(re.escape, _FRAME_NUMBER.split(path.name))))
        yield from (file for file in path.parent.glob("*") if name.fullmatch(file.name))
    else:
        stated = {part for part in path.parts if _BINS.fullmatch(part)}
        for match in map(Path, glob.glob(str(source), recursive=True)):
            if any(_BINS.fullmatch(part) and part not in stated for part in match.parent.parts):
                left_out[_BIN].append(match)
            else:
                yield match


def _inside(folder: Path, descends: bool, left_out: LeftOut) -> Iterator[Path]:
    try:
        entries = list(folder.iterdir())
    except OSError:
        left_out[UNREADABLE].append(folder)
        return
    for entry in entries:
        if descends and _reason_against(entry, ()) == _FOLDER:
            yield from _inside(entry, descends, left_out)
        else:
            yield entry


def _reason_against(path: Path, suffixes: Collection[str] | None) -> str | None:
    if _BINS.fullmatch(path.name):
        return _BIN
    if path.name.startswith("."):
        return "hidden"
    if not os.path.exists(path):
        return BROKEN_LINK
    if path.is_dir():
        return LINKED_FOLDER if path.is_symlink() else _FOLDER
    is_wanted = suffixes is None or path.suffix.lower() in suffixes
    return None if is_wanted and path.is_file() else OTHER_KIND


def _natural_order(path: Path) -> list[str | int]:
    return [
        int(part) if index % 2 else part for index, part in enumerate(re.split(r"(\d+)", str(path)))
    ]
