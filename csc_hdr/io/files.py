"""Opening inputs with clear errors, and writing outputs whole or not at all."""

import os
import secrets
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from csc_hdr.core.errors import InputError, blame
from csc_hdr.io.records import is_ours

PathLike = str | os.PathLike[str]
DEFAULT_MAX_PIXELS = 500_000_000
MOST_FRAMES = 200_000  # in one file
_LIMIT_VARIABLE = "CSC_HDR_MAX_PIXELS"
_RAW_KINDS = "3fr arw cr2 cr3 crw dcr dng erf iiq kdc mef mos mrw nef nrw orf pef raf rw2 sr2 srw"
RAW_SUFFIXES = frozenset(f".{kind}" for kind in _RAW_KINDS.split())
_ORIGINALS = {*RAW_SUFFIXES, ".raw", ".mlv", ".mov", ".mp4", *(f".m{n:02}" for n in range(100))}


def check_pixel_count(width: int, height: int) -> None:
    """Refuse an image from its header, before memory is spent on it."""
    try:
        limit = float(os.environ.get(_LIMIT_VARIABLE, DEFAULT_MAX_PIXELS))
    except ValueError:
        raise InputError(f"{_LIMIT_VARIABLE} must be a number") from None
    if width < 1 or height < 1:
        raise InputError(f"the image is empty ({width}×{height})")
    if width * height > limit:
        raise InputError(
            f"{width}×{height} is past the limit of {limit:,.0f} pixels; "
            f"set {_LIMIT_VARIABLE} to raise it"
        )


def check_frame_count(count: int) -> None:
    if count > MOST_FRAMES:
        raise InputError(f"its frames are past the limit of {MOST_FRAMES:,} in one file")


def frame_name(path: PathLike, index: int | None) -> str:
    return str(path) if index is None else f"{path}, frame {index}"


@contextmanager
def reading(path: PathLike, kind: str, name: str | None = None) -> Iterator[bytes]:
    """Yield a file's first bytes. Any failure inside becomes one line that names the file."""
    with blame(name or path):
        try:
            with open(path, "rb") as file:
                head = file.read(32)
        except OSError as error:
            raise InputError(f"cannot be read: {error.strerror}") from error
        if not head:
            raise InputError("the file is empty")
        try:
            yield head
        except (InputError, Warning):
            raise
        except Exception as error:  # each decoder has exceptions of its own for damaged data
            detail = (str(error).splitlines() or [type(error).__name__])[0][:120]
            raise InputError(f"truncated, damaged or not {kind} ({detail})") from error


def check_output(path: PathLike, inputs: Iterable[PathLike | None] = ()) -> None:
    """Fail now, not after the work, if `path` cannot be written, or must not be replaced."""
    path = Path(path)
    try:
        if path.is_dir():
            raise InputError(f"{path}: is a folder, not a file")
        existing = [other for other in inputs if other and os.path.exists(other)]
        if path.exists() and any(map(path.samefile, existing)):
            raise InputError(f"{path}: is also an input, and inputs are never overwritten")
        # Memory cards ignore case, and do not always say that two names are one file.
        if path.suffix.lower() == ".dng" and caseless(path) in map(caseless, existing):
            raise InputError(f"{path}: differs from an input only in case, and could replace it")
        _keep_an_original(path)
        probe = _temporary_beside(path)
        probe.touch()
        probe.unlink()
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error.strerror}") from error


def is_an_original(path: PathLike) -> bool:
    """Return whether a file may be a camera's own raw file or clip, since we did not write it."""
    return Path(path).suffix.lower() in _ORIGINALS and os.path.isfile(path) and not is_ours(path)


def _keep_an_original(path: PathLike) -> None:
    if is_an_original(path):
        raise InputError(
            f"{path}: may be a camera's own file, which is never replaced; choose another name"
        )


def caseless(path: PathLike) -> str:
    return os.path.realpath(path).casefold()


def make_folder(path: PathLike) -> Path:
    try:
        os.makedirs(path, exist_ok=True)
    except OSError as error:
        raise InputError(f"{path}: cannot be used as a folder: {error.strerror}") from error
    return Path(path)


@contextmanager
def writing(path: PathLike) -> Iterator[Path]:
    """Yield a temporary path that replaces `path` once the block has finished."""
    _keep_an_original(path)
    temporary = _temporary_beside(Path(path))
    with blame(path):
        try:
            temporary.touch()
            try:
                yield temporary
                with open(temporary, "rb+") as file:
                    os.fsync(file.fileno())
                os.replace(temporary, path)
            finally:
                temporary.unlink(missing_ok=True)
        except OSError as error:
            raise InputError(f"cannot be written: {error.strerror or error}") from error


def write_bytes(path: PathLike, content: bytes) -> None:
    with writing(path) as temporary:
        temporary.write_bytes(content)


def _temporary_beside(path: Path) -> Path:
    return path.with_name(f".{secrets.token_hex(6)}.part")
