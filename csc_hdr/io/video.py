"""HDR video through PyAV: 10 bits, PQ and BT.2020, as HEVC in `.mp4` or as ProRes in `.mov`."""

from collections.abc import Iterator
from contextlib import contextmanager
from fractions import Fraction
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from csc_hdr.core.errors import InputError
from csc_hdr.io.files import PathLike, writing
from csc_hdr.io.records import void_settings
from csc_hdr.metrics.pq import REFERENCE_WHITE, encode_pq

# ITU-T H.273's numbers for BT.2020, PQ, its matrix of non-constant luminance, and limited range.
_TAGS = {"color_primaries": 9, "color_trc": 16, "colorspace": 9, "color_range": 1}
_LUMA = (0.2627, 0.6780, 0.0593)
# Nothing was graded on a display, so the mastering display is the whole of BT.2020 and of PQ.
_MASTERING = "G(8500,39850)B(6550,2300)R(35400,14600)WP(15635,16450)L(100000000,1)"
_X265 = f"hdr10=1:repeat-headers=1:chromaloc=2:master-display={_MASTERING}:log-level=none"
_LEAST_SIDE = 32  # that x265 takes


class _Codec(NamedTuple):
    name: str
    tag: str
    pixels: str
    options: dict[str, str]
    sound: str


VIDEO_FORMATS = {
    ".mp4": _Codec(
        "libx265",
        "hvc1",
        "yuv420p10le",
        {"crf": "14", "preset": "fast", "x265-params": _X265},
        "aac",
    ),
    ".mov": _Codec("prores_ks", "apch", "yuv422p10le", {"profile": "hq"}, "pcm_s16le"),
}


class Sound(NamedTuple):
    rate: int
    channels: int
    delay: float  # seconds after the first frame
    blocks: Iterator[bytes]  # of interleaved, little-endian samples of 16 bits


def is_video(path: PathLike) -> bool:
    return Path(path).suffix.lower() in VIDEO_FORMATS


def require_pyav() -> None:
    if not find_spec("av"):
        raise InputError('video needs the extra of that name: pip install ".[video]"')


@contextmanager
def writing_video(
    path: PathLike, rate: Fraction, sound: Sound | None = None, record: str = ""
) -> Iterator["VideoWriter"]:
    """Yield a writer of frames. The file appears once the block has finished."""
    import av

    suffix = Path(path).suffix.lower()
    with writing(path) as temporary:
        try:
            flags = {"movflags": "+faststart+write_colr"}
            with av.open(str(temporary), "w", suffix[1:], container_options=flags) as container:
                container.metadata["comment"] = record
                writer = VideoWriter(container, VIDEO_FORMATS[suffix], rate, sound)
                yield writer
                for stream in container.streams:
                    container.mux(stream.encode())  # type: ignore[attr-defined]
            if not writer.is_whole:
                void_settings(temporary)
        except av.FFmpegError as error:
            raise OSError(error.strerror) from error


class VideoWriter:
    def __init__(self, container: Any, codec: _Codec, rate: Fraction, sound: Sound | None) -> None:
        self._container, self._codec, self._rate = container, codec, rate
        self._video = container.add_stream(codec.name, rate, codec.options)
        self._video.pix_fmt, self._video.codec_context.codec_tag = codec.pixels, codec.tag
        for name, value in _TAGS.items():
            setattr(self._video.codec_context, name, value)
        self._sound = sound and _SoundWriter(container, codec.sound, sound, rate)
        self._size: tuple[int, ...] = ()
        self._count = 0
        self._last: Any = None
        self.is_whole = True  # if not, a later run does not take the video for finished

    def write(self, picture: Tensor) -> None:
        """Append (1, C, H, W) linear light in BT.2020, with reference white at 1."""
        import av

        if self._size not in ((), size := tuple(picture.shape[2:])):
            sizes = "{1}×{0}, and those before it {3}×{2}".format(*size, *self._size)
            raise InputError(f"a video's frames have one size, but this one is {sizes}")
        planes = _ycbcr(picture, halves_rows=self._codec.pixels.startswith("yuv420"))
        if not self._size:
            self._size, (self._video.height, self._video.width) = size, planes[0].shape
        frame = av.VideoFrame(self._video.width, self._video.height, self._codec.pixels)
        for plane, codes in zip(frame.planes, planes, strict=True):
            np.frombuffer(plane, "<u2").reshape(len(codes), -1)[:, : codes.shape[1]] = codes  # type: ignore[call-overload]
        for name, value in _TAGS.items():
            setattr(frame, name, value)
        self._last = frame
        self.repeat(1)

    def repeat(self, count: int) -> None:
        """Append the last frame so many times more."""
        for _ in range(count):
            self._last.pts, self._count = self._count, self._count + 1
            self._container.mux(self._video.encode(self._last))
            if self._sound:
                self._sound.write_until(self._count / self._rate)


def _ycbcr(picture: Tensor, halves_rows: bool) -> list[np.ndarray]:
    """Encode limited-range YCbCr. Chroma is sited on the even pixels, so sides are made even."""
    rows, columns = (max(side % 2, _LEAST_SIDE - side) for side in picture.shape[2:])
    picture = F.pad(picture, (0, columns, 0, rows), "replicate") if rows or columns else picture
    red, green, blue = encode_pq(picture[0] * REFERENCE_WHITE).expand(3, -1, -1)
    luma = _LUMA[0] * red + _LUMA[1] * green + _LUMA[2] * blue
    chroma = torch.stack([(blue - luma) / (1 - _LUMA[2]), (red - luma) / (1 - _LUMA[0])]) / 2
    for axis in (2, 1)[: 1 + halves_rows]:
        even, odd = chroma.unflatten(axis, (-1, 2)).unbind(axis + 1)
        before = torch.cat([odd.narrow(axis, 0, 1), odd.narrow(axis, 0, odd.shape[axis] - 1)], axis)
        chroma = even / 2 + (before + odd) / 4
    return [(codes + 0.5).short().numpy() for codes in (64 + 876 * luma, *(512 + 896 * chroma))]


class _SoundWriter:
    """Writes the sound in step with the frames, so that little waits in memory."""

    def __init__(self, container: Any, codec: str, sound: Sound, frame_rate: Fraction) -> None:
        self._container, self._sound = container, sound
        self._layout = ("mono", "stereo")[sound.channels - 1]
        self._stream = container.add_stream(codec, sound.rate, layout=self._layout)
        self._waiting, self._written = bytearray(), 0
        # Time stamps are not finer than a frame.
        self._delay = round(sound.delay * sound.rate) * (abs(sound.delay) * frame_rate > 0.5)

    def write_until(self, seconds: Fraction) -> None:
        import av

        count, width = round(seconds * self._sound.rate) - self._written, 2 * self._sound.channels
        silent, skipped = min(count, max(0, self._delay)), max(0, -self._delay)
        self._delay -= silent - skipped
        end = (skipped + count - silent) * width
        while len(self._waiting) < end and (block := next(self._sound.blocks, None)) is not None:
            self._waiting += block
        content = (bytes(silent * width) + self._waiting[skipped * width : end]).ljust(
            count * width, b"\0"
        )
        del self._waiting[:end]
        samples = np.frombuffer(content, "<i2")[None]
        frame = av.AudioFrame.from_ndarray(samples, "s16", self._layout)
        frame.sample_rate, frame.pts = self._sound.rate, self._written
        self._written += count
        self._container.mux(self._stream.encode(frame))
