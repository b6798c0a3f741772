"""A note inside an output of what made it."""

import hashlib
import os
import re
from dataclasses import dataclass

from csc_hdr.io.files import PathLike

_REACH = 2**16  # every format keeps the note this near its start or its end
_DIGITS = 15
# A PFM header has no room for text, so the digits follow its scale, too far down to change it.
_PFM_SCALE = "-1." + "0" * 17
_MARK = re.compile(rb"(?:csc-hdr-record |\n%b)(\d{%d})" % (re.escape(_PFM_SCALE).encode(), _DIGITS))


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
    """The scale of a little-endian PFM, with a record's digest in it."""
    match = _MARK.search(record.encode())
    return _PFM_SCALE + match[1].decode() if match else "-1.0"


def stored_digest(path: PathLike) -> str | None:
    with open(path, "rb") as file:
        content = file.read(_REACH)
        file.seek(max(0, os.fstat(file.fileno()).st_size - _REACH))
        match = _MARK.search(content + file.read())
    return match[1].decode() if match else None
