"""A note inside an output of what made it."""

import hashlib
import os
import re
from dataclasses import dataclass

from csc_hdr.io.files import PathLike

_REACH = 2**16  # every format keeps the note this near its start or its end
_DIGITS = 15
# A PFM header has no room for text, so the digits follow its scale, too far down to change it.
# ffmpeg reads a scale of at most 31 characters. Release 0.3 wrote 17 zeros.
_PFM_SCALE = "-1." + "0" * 13
_MARK = re.compile(rb"(?:csc-hdr-record |\n-1\.0{13}(?:0{4}(?=\d{15}))?)(\d{%d})" % _DIGITS)


@dataclass(frozen=True)
class Record:
    settings: str  # one line of ASCII

    @property
    def digest(self) -> str:
        number = int.from_bytes(hashlib.sha256(self.settings.encode()).digest()[:8], "big")
        return f"{number % 10**_DIGITS:0{_DIGITS}}"

    def __str__(self) -> str:
        return f"csc-hdr-record {self.digest} {self.settings}"


def pfm_scale(record: str) -> str:
    """Return the scale of a little-endian PFM, with a record's digest in it."""
    match = _MARK.search(record.encode())
    return _PFM_SCALE + match[1].decode() if match else "-1.0"


def stored_digest(path: PathLike) -> str | None:
    match = _MARK.search(_ends_of(path))
    return match[1].decode() if match else None


def is_a_result(path: PathLike) -> bool:
    """Return whether `reconstruct` wrote a file. A PFM names no command, but must be its."""
    match = _MARK.search(_ends_of(path)) if os.access(path, os.R_OK) else None
    return match is not None and not match.string.startswith(b" simulate", match.end())


def _ends_of(path: PathLike) -> bytes:
    with open(path, "rb") as file:
        content = file.read(_REACH)
        file.seek(max(0, os.fstat(file.fileno()).st_size - _REACH))
        return content + file.read()
