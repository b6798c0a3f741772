"""Settling what nobody has stated of a dump's layout.

The tight layout holds unless padding is evident. What the bytes leave open is refused.
"""

import warnings
from dataclasses import replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from csc_hdr.core.errors import InputError, InputWarning
from csc_hdr.io import packings
from csc_hdr.io.dumps import Dump
from csc_hdr.io.files import PathLike, check_frame_count, reading

_PROBES = 48  # rows, spread over the file
_PERIODS = np.arange(1, 9)  # in rows or pixels; one of them suits the mask and the mosaic
_WHOLE_PERIODS = 24  # pixels, which hold a whole number of nearly any mask's and mosaic's tiles
_MOST_PADDING_ROWS = 128
_CLEARLY = 0.6  # one layout's misfit, over that of another which it rules out
_FAR_MORE_ALIKE = 0.2  # in `_continuity`


def settle(stated: Dump, path: PathLike) -> tuple[Dump, int]:
    """Infer the whole layout of a file, and its number of frames."""
    with reading(path, "a dump"):
        content = np.asarray(np.memmap(path, np.uint8, "r"))[stated.offset :]
        dump = _with_depth(stated, content)
        if len(content) < dump.last_frame_bytes:
            raise _no_whole_frames(stated, len(content))
        # Rows line up only under the right byte order, which any stride shows well enough.
        dump = _with_stride(_with_byte_order(dump, content), content)
        dump = _with_padding_rows(dump, content)
        count, spare = dump.frames_in(len(content))
        check_frame_count(count)
        if spare:
            _check_is_cut(stated, dump, content)
        elif stated.stride is None and dump.stride == dump.row_bytes:
            _check_is_not_turned(dump, content)
    if spare:
        message = (
            f"{path}: its last {spare:,} bytes are no whole frame, and are left out; if it was "
            "not cut short, see `raw_offset`, `raw_stride` and `raw_padding_rows`"
        )
        warnings.warn(message, InputWarning, stacklevel=1)
    return dump, count


def _no_whole_frames(stated: Dump, length: int) -> InputError:
    kind = f"{stated.bits}-bit " * bool(stated.bits) + f"{stated.packing} " * bool(stated.packing)
    return InputError(
        f"its {length:,} bytes are no whole {kind}frames of {stated.size[0]}×{stated.size[1]}; "
        "check `raw_size`, `bits` and `raw_packing`, or give `raw_offset`, `raw_stride` or "
        "`raw_padding_rows`"
    )


def _with_depth(dump: Dump, content: np.ndarray) -> Dump:
    """Infer the bit depth. For 16-bit words it stays None, since their codes then show it."""
    if dump.bits:
        return dump
    if dump.packing is None:
        may_be_words = len(content) >= dump.last_frame_bytes
        may_be_words &= (dump.stride or dump.row_bytes) >= dump.row_bytes
        return dump if may_be_words and _has_words(content) else replace(dump, bits=8)
    if dump.packing == "pisp":
        return replace(dump, bits=16)
    if dump.packing == "mipi":  # at any other depth, low bits are taken for a high byte
        options = [replace(dump, bits=bits) for bits in packings.DEPTHS["mipi"]]
        options = [o for o in options if (o.stride or o.row_bytes) >= o.row_bytes]
        options = [_with_stride(o, content) for o in options if o.frames_in(len(content))[0] > 0]
        misfits = [_misfit_across(one, content) / 2 ** (one.bits or 0) for one in options]
        if (best := _clear_winner(misfits)) is not None:
            return options[best]
    raise InputError(f"the depth of its {dump.packing} pixels cannot be told; give `bits`")


def _has_words(content: np.ndarray) -> bool:
    """Return whether pixels are 16-bit words, whose low byte wraps where the high one steps."""
    run = min(len(content), 2**16) // 2 * 2
    starts = np.linspace(0, len(content) - run, 8).astype(int) // 2 * 2
    pairs = _runs(content, starts, run).reshape(8, -1, 2).astype(np.int16)
    steps = (pairs[:, 12:] - pairs[:, :-12])[pairs[:, 12:].any(2) & pairs[:, :-12].any(2)]
    moving = np.abs(steps).mean(0) if len(steps) else np.zeros(2)
    products = np.sign(steps).prod(1) * (np.abs(steps).min(1) <= 1)
    agreement = products.sum() / (np.count_nonzero(products) + 16)
    if agreement > 0.15:
        return False
    if agreement < -0.15 or moving.max() > 48 or moving.min() == 0 < moving.max():
        return True
    raise InputError("it may have one byte a pixel or two; give `bits`")


def _with_stride(dump: Dump, content: np.ndarray) -> Dump:
    if dump.stride is not None:
        if dump.stride < dump.row_bytes:
            raise InputError(f"a row has {dump.row_bytes:,} bytes, so `raw_stride` cannot be less")
        return dump
    if dump.is_one_stream and not dump.frames_in(len(content))[1]:
        return dump
    tight = replace(dump, stride=dump.row_bytes)
    candidates = [replace(dump, stride=stride) for stride in _strides(tight, len(content))]
    best, least = tight, (tight_misfit := _misfit_down(tight, content))
    for candidate in candidates:
        misfit = _misfit_down(candidate, content)
        if misfit <= tight_misfit / _CLEARLY and _has_constant_padding(candidate, content):
            return candidate
        # Padding that holds junk shows only in that the rows do not line up without it.
        if misfit < _CLEARLY * least and not candidate.frames_in(len(content))[1]:
            best, least = candidate, misfit
    return best


def _strides(tight: Dump, length: int) -> list[int]:
    """List the strides that drivers align to, and those under which frames fill the file."""
    row, height = tight.row_bytes, tight.size[1] + (tight.padding_rows or 0)
    longest = min(4 * row + 4096, (length - row) // max(1, tight.size[1] - 1))
    strides = np.arange(row + 1, longest + 1)
    exact = (length % (strides * height) == 0) | (
        (length + strides - row) % (strides * height) == 0
    )
    aligned = [row + -row % 2**power for power in range(1, 13)]
    return strides[exact | np.isin(strides, aligned)].tolist()


def _has_constant_padding(dump: Dump, content: np.ndarray) -> bool:
    """Return whether each spare byte is the same in all rows, while the picture is not."""
    assert dump.stride is not None
    rows = _runs(content, _row_starts(dump, len(content) - dump.stride), dump.stride)
    changes = (rows != rows[:1]).any(0)
    return len(rows) > 4 and changes[: dump.row_bytes].any() and not changes[dump.row_bytes :].any()


def _with_padding_rows(dump: Dump, content: np.ndarray) -> Dump:
    if dump.padding_rows is not None or dump.stride is None:
        return dump
    for count in range(1, _MOST_PADDING_ROWS + 1):
        candidate = replace(dump, padding_rows=count)
        if len(content) % candidate.frame_bytes == 0:
            frames = content.reshape(-1, dump.size[1] + count, dump.stride)
            some = frames[:: 1 + len(frames) // 8]
            spare, before = some[:, dump.size[1] :], some[:, dump.size[1] - 1]
            if (spare == spare.flat[0]).all() and (before != spare.flat[0]).any(1).all():
                return candidate
    return dump


def _with_byte_order(dump: Dump, content: np.ndarray) -> Dump:
    """Infer the byte order, from the high byte changing less than the low one."""
    if dump.packing or dump.bits == 8:
        return replace(dump, byte_order=None)
    if dump.byte_order:
        return dump
    rows = _runs(content, _row_starts(dump, len(content) - dump.row_bytes), dump.row_bytes)
    if (dump.bits or 16) > 16:  # the highest of four bytes is empty
        return replace(dump, byte_order="big" if rows[:, 3::4].any() else "little")
    used = np.bitwise_or.reduce(rows.reshape(-1, 2)).tolist()
    options = [replace(dump, byte_order=order) for order in ("little", "big")]
    # A sensor's lowest bit is in use, and its others lie just above it.
    bits, words = dump.bits or 16, (used[0] | used[1] << 8, used[1] | used[0] << 8)
    fits = [(word % 2 and word < 2**bits) or word & -word == 2 ** (16 - bits) for word in words]
    if dump.bits and bool(fits[0]) != bool(fits[1]):
        return options[bool(fits[1])]
    if (rows[:, ::2] == rows[:, 1::2]).all():
        return options[0]
    if (best := _clear_winner([_misfit_across(option, content) for option in options])) is None:
        raise InputError("its byte order cannot be told; give `raw_byte_order`")
    return options[best]


def _clear_winner(misfits: list[float]) -> int | None:
    least, second = sorted([*misfits, np.inf, np.inf])[:2]
    return misfits.index(least) if least < _CLEARLY * second else None


def _check_is_cut(stated: Dump, dump: Dump, content: np.ndarray) -> None:
    """Refuse spare bytes that are no cut frame, but a header, padding rows or a wrong size.

    Then the second frame does not begin as the first one does, or another stride lines up.
    """
    if stated.offset is not None and stated.padding_rows is not None:
        return
    stride, spare = dump.stride or dump.row_bytes, dump.frames_in(len(content))[1]
    if dump.is_one_stream or spare < dump.row_bytes:
        return
    starts = np.arange(0, spare - dump.row_bytes + 1, stride)
    starts = starts[:: 1 + len(starts) // _PROBES]
    first, second = (
        dump.unpack(_runs(content, starts + at, dump.row_bytes)) for at in (0, dump.frame_bytes)
    )
    smooth, rough = sorted(map(_least_step, (first, second)))
    is_empty = [np.mean(rows == 0) > 0.8 for rows in (first, second)]
    is_junk = rough > 2 ** (dump.bits or 16) / 8 and smooth < rough / 3
    others = (replace(dump, stride=stride + n) for n in range(-min(32, stride // 2), 65))
    misfits = [_misfit_down(other, content) for other in others]
    size_is_wrong = min(misfits) < 0.85 * _misfit_down(dump, content)
    if is_empty[0] != is_empty[1] or is_junk or size_is_wrong:
        raise _no_whole_frames(stated, len(content))


def _check_is_not_turned(dump: Dump, content: np.ndarray) -> None:
    """Refuse a width and a height that are swapped, and so fill the file as the right ones do."""
    width, height = dump.size
    if min(width, height) < 6 * _WHOLE_PERIODS:
        return
    turned = replace(dump, size=(height, width), stride=None)
    # Slanting stripes may line up at any width by chance, but hardly over several distances.
    as_turned = min(_continuity(turned, content, rows) for rows in (1, 2, 4))
    as_stated = max(abs(_continuity(dump, content, rows)) for rows in (1, 2))
    if as_turned > as_stated + _FAR_MORE_ALIKE:
        raise InputError(
            f"its rows line up at a width of {height}, and not of {width}; give the width first in "
            "`raw_size`, or give `raw_stride` if that size is right"
        )


def _continuity(dump: Dump, content: np.ndarray, distance: int) -> float:
    """Return how well a tight row's wide slopes go on so many rows down, from 0 by chance to 1.

    Only their signs count, since the two rows may differ in colour and in exposure.
    """
    lag, signs = distance * dump.row_bytes, []
    starts = _row_starts(dump, len(content) - lag - dump.row_bytes)
    for own in (starts, starts + lag):
        rows = dump.unpack(_runs(content, own, dump.row_bytes)).astype(np.int64)
        for _ in range(3):  # which is close to a Gaussian
            rows = sliding_window_view(rows, _WHOLE_PERIODS, 1).sum(2)
        signs.append(np.sign(np.diff(rows)))
    return float(np.mean(signs[0] * signs[1]))


def _runs(content: np.ndarray, starts: np.ndarray, length: int) -> np.ndarray:
    return sliding_window_view(content, length)[starts]


def _row_starts(dump: Dump, last: int) -> np.ndarray:
    """Return the offsets of some odd and even rows of the picture, up to the offset `last`."""
    stride, height = dump.stride or dump.row_bytes, dump.size[1]
    count = max(0, last) // stride + 1
    rows = np.unique(np.random.default_rng(0).integers(count, size=_PROBES))
    rows = np.arange(count) if count <= _PROBES else rows
    return stride * rows[rows % (height + (dump.padding_rows or 0)) < height]


def _least_step(pixels: np.ndarray) -> float:
    """Return the mean step along the rows, between pixels of one colour and exposure."""
    values, lags = pixels.astype(np.float32), _PERIODS[: pixels.shape[1] - 1]
    return min((float(np.abs(values[:, n:] - values[:, :-n]).mean()) for n in lags), default=0.0)


def _misfit_across(dump: Dump, content: np.ndarray) -> float:
    starts = _row_starts(dump, len(content) - dump.row_bytes)
    return _least_step(dump.unpack(_runs(content, starts, dump.row_bytes)))


def _misfit_down(dump: Dump, content: np.ndarray) -> float:
    """Return the mean step down the columns, between pixels of one colour and exposure."""
    assert dump.stride is not None
    # No further than half a tight frame, since a still scene lines up with its next frame.
    lags = _PERIODS[: max(1, dump.size[1] * dump.row_bytes // (2 * dump.stride))] * dump.stride
    if (last := len(content) - lags[-1] - dump.row_bytes) < 0:
        return np.inf
    starts = _row_starts(dump, last)
    first, *others = (
        dump.unpack(_runs(content, starts + lag, dump.row_bytes)).astype(np.float32)
        for lag in (0, *lags)
    )
    return min(float(np.abs(other - first).mean()) for other in others)
