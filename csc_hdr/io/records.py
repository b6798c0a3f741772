"""A note inside an output of what made it, and of which source."""

import hashlib
import mmap
import os
import re
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

_REACH = 2**16  # every picture keeps the note this near its start or its end
_REACH_IN_A_VIDEO = 2**24  # where it follows the index of all frames
_SOURCE_DIGITS, _SETTINGS_DIGITS = 8, 7
_WHOLE_UP_TO, _SAMPLES = 2**26, 256  # bytes; and the pieces that stand for a longer file
# A PFM header has no room for text, so the digits follow its scale, too far down to change it.
# ffmpeg reads a scale of at most 31 characters. Release 0.3 wrote 17 zeros.
_PFM_SCALE = "-1." + "0" * 13
_MARK = re.compile(rb"(?:csc-hdr-record |\n-1\.0{13}(?:0{4}(?=\d{15}))?)(\d{8})(\d{7})( simulate)?")
_SOFTWARE = re.compile(rb"csc-hdr \d+\.\d+")  # as a DNG names its writer


@dataclass(frozen=True)
class Record:
    source: str  # as `source_digits` gives them
    settings: str  # one line of ASCII

    @property
    def settings_digits(self) -> str:
        return _digits(self.settings.encode(), _SETTINGS_DIGITS)

    def __str__(self) -> str:
        return f"csc-hdr-record {self.source}{self.settings_digits} {self.settings}"


class StoredRecord(NamedTuple):
    source: str
    settings_digits: str
    is_simulated: bool  # a PFM names no command, but only `reconstruct` writes one


def fingerprint(path: Path) -> bytes:
    """Identify a file by its content: all of it, or of a long one its size and even samples."""
    size = path.stat().st_size
    with path.open("rb") as file:
        if size <= _WHOLE_UP_TO:
            return hashlib.file_digest(file, "sha256").digest()
        digest = hashlib.sha256(str(size).encode())
        for index in range(_SAMPLES):
            file.seek((size - _REACH) * index // (_SAMPLES - 1))
            digest.update(file.read(_REACH))
        return digest.digest()


def source_digits(content: bytes, frame: int | None = None) -> str:
    """Name a source, or one of its frames, by its `fingerprint`."""
    return _digits(content + str(frame).encode(), _SOURCE_DIGITS)


def pfm_scale(record: str) -> str:
    """Return the scale of a little-endian PFM, with a record's digits in it."""
    match = _MARK.search(record.encode())
    return _PFM_SCALE + (match[1] + match[2]).decode() if match else "-1.0"


def stored_record(path: str | os.PathLike[str]) -> StoredRecord | None:
    """Read a file's record. One that cannot be read has none."""
    match = _MARK.search(_ends_of(path))
    return match and StoredRecord(match[1].decode(), match[2].decode(), bool(match[3]))


def is_simulated(path: str | os.PathLike[str]) -> bool:
    record = stored_record(path)
    return record is not None and record.is_simulated


def is_ours(path: str | os.PathLike[str]) -> bool:
    ends = _ends_of(path)
    return bool(_MARK.search(ends) or _SOFTWARE.search(ends))


def void_settings(path: Path) -> None:
    """Overwrite the digits of a file's settings, so that no later run takes it for finished."""
    with path.open("r+b") as file, mmap.mmap(file.fileno(), 0) as content:
        match = _MARK.search(content[:_REACH_IN_A_VIDEO])
        if match:
            content[slice(*match.span(2))] = b"0" * _SETTINGS_DIGITS


def _digits(content: bytes, count: int) -> str:
    number = int.from_bytes(hashlib.sha256(content).digest()[:8], "big")
    return f"{number % 10**count:0{count}}"


def _ends_of(path: str | os.PathLike[str]) -> bytes:
    if not (os.path.isfile(path) and os.access(path, os.R_OK)):
        return b""
    is_video = Path(path).suffix.lower() in (".mp4", ".mov")
    with open(path, "rb") as file:
        content = file.read(_REACH_IN_A_VIDEO if is_video else _REACH)
        file.seek(max(0, os.fstat(file.fileno()).st_size - _REACH))
        return content + file.read()
