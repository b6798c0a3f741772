"""Turning folders, globs and numbered frames into lists of files."""

import glob
import re
from collections.abc import Collection, Iterable
from pathlib import Path

from csc_hdr.errors import InputError
from csc_hdr.io.files import PathLike
from csc_hdr.io.images import READ_FORMATS

MLV_ADVICE = "MLV video is not read; export its frames as DNG, for example with MLV App"
_FRAME_NUMBER = re.compile(r"%0?\d*d|#+")


def is_pattern(source: PathLike) -> bool:
    """Whether this stands for any number of files. A file with an odd name is still one file."""
    path = Path(source)
    return path.is_dir() or (
        not path.exists() and bool(glob.has_magic(str(source)) or _FRAME_NUMBER.search(path.name))
    )


def find_files(sources: Iterable[PathLike], suffixes: Collection[str] = READ_FORMATS) -> list[Path]:
    """Files, folders, globs, and frames such as `a_%04d.png` or `a_####.png`, in natural order."""
    found: list[Path] = []
    for source in sources:
        path = Path(source)
        if not is_pattern(source):
            if not path.exists():
                raise InputError(f"{source}: cannot be read: No such file or directory")
            found.append(path)
            continue
        if path.is_dir():
            matches = [file for file in path.iterdir() if file.suffix.lower() in suffixes]
        elif _FRAME_NUMBER.search(path.name):
            name = re.compile(r"\d+".join(map(re.escape, _FRAME_NUMBER.split(path.name))))
            matches = [file for file in path.parent.glob("*") if name.fullmatch(file.name)]
        else:
            matches = [Path(file) for file in glob.glob(str(source), recursive=True)]
        matches = [file for file in matches if file.is_file() and not file.name.startswith(".")]
        if not matches:
            videos = path.is_dir() and any(file.suffix.lower() == ".mlv" for file in path.iterdir())
            raise InputError(f"{source}: {MLV_ADVICE if videos else 'no images found'}")
        found += sorted(matches, key=_natural_order)
    return list(dict.fromkeys(found))


def _natural_order(path: Path) -> list[str | int]:
    return [
        int(part) if index % 2 else part for index, part in enumerate(re.split(r"(\d+)", str(path)))
    ]
