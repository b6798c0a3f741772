"""Turning folders, globs and numbered frames into lists of files."""

import glob
import os
import re
from collections.abc import Callable, Collection, Iterable, Iterator
from pathlib import Path

from csc_hdr.core.errors import InputError
from csc_hdr.io.files import PathLike
from csc_hdr.io.images import READ_FORMATS

_FRAME_NUMBER = re.compile(r"%0?\d*d|#+")


def is_pattern(source: PathLike) -> bool:
    """Return whether a source stands for several files. A file with an odd name is still one."""
    path = Path(source)
    return path.is_dir() or (
        not path.exists() and bool(glob.has_magic(str(source)) or _FRAME_NUMBER.search(path.name))
    )


def find_files(
    sources: Iterable[PathLike],
    suffixes: Collection[str] = READ_FORMATS,
    descend: Callable[[Path], bool] = lambda _: False,
) -> list[Path]:
    """Expand files, folders, globs and frames such as `a_%04d.png` or `a_####.png`, in natural
    order.

    `descend` says which subfolders are searched too.
    """
    found: list[Path] = []
    for source in sources:
        path = Path(source)
        if not is_pattern(source):
            if not path.exists():
                raise InputError(f"{source}: cannot be read: No such file or directory")
            found.append(path)
            continue
        if path.is_dir():
            matches = [file for file in _inside(path, descend) if file.suffix.lower() in suffixes]
        elif _FRAME_NUMBER.search(path.name):
            name = re.compile(r"\d+".join(map(re.escape, _FRAME_NUMBER.split(path.name))))
            matches = [file for file in path.parent.glob("*") if name.fullmatch(file.name)]
        else:
            matches = [Path(file) for file in glob.glob(str(source), recursive=True)]
        matches = [file for file in matches if file.is_file() and not file.name.startswith(".")]
        if not matches:
            raise InputError(f"{source}: no images found")
        found += sorted(matches, key=_natural_order)
    return list(dict.fromkeys(found))


def _inside(folder: Path, descend: Callable[[Path], bool]) -> Iterator[Path]:
    for parent, folders, files in os.walk(folder):
        folders[:] = [name for name in folders if name[0] != "." and descend(Path(parent, name))]
        yield from (Path(parent, name) for name in files)


def _natural_order(path: Path) -> list[str | int]:
    return [
        int(part) if index % 2 else part for index, part in enumerate(re.split(r"(\d+)", str(path)))
    ]
