"""Video through PyAV: HEVC or H.264 in `.mp4`, and ProRes in `.mov`."""

from collections.abc import Iterator
from contextlib import contextmanager
from fractions import Fraction
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from csc_hdr.core.errors import InputError
from csc_hdr.io.files import PathLike, writing
from csc_hdr.io.light_levels import X265_PARAMETERS, LightLevels
from csc_hdr.io.records import void_settings
from csc_hdr.io.video_signals import SIGNALS, Signal

VIDEO_FORMATS = (".mp4", ".mov")
_X265 = "repeat-headers=1:chromaloc=2:log-level=none"
# The index comes first, so that the video plays while it loads. These bytes are kept for it.
_INDEX_BYTES, _FOR_A_FRAME, _FOR_A_SECOND_OF_SOUND = 2**14, 96, 2048


class _Codec(NamedTuple):
    name: str
    tag: str
    pixels: str
    options: dict[str, str]
    sound: str


def _codec_for(suffix: str, transfer: str) -> _Codec:
    if suffix == ".mov":
        return _Codec("prores_ks", "apch", "yuv422p10le", {"profile": "hq"}, "pcm_s16le")
    if transfer == "sdr":  # which everything plays
        return _Codec(
            "libx264", "avc1", "yuv420p", {"crf": "14", "x264-params": "chromaloc=2"}, "aac"
        )
    parameters = f"{_X265}:{X265_PARAMETERS}" if transfer == "pq" else _X265
    options = {"crf": "14", "preset": "fast", "x265-params": parameters}
    return _Codec("libx265", "hvc1", "yuv420p10le", options, "aac")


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


class VideoFacts(NamedTuple):
    """What a video says of itself."""

    rate: Fraction
    frames: int
    transfer: str = "pq"
    sound: Sound | None = None
    time_code: str = ""  # of its first frame; only a `.mov` takes it
    date: str = ""  # in ISO 8601
    record: str = ""


@contextmanager
def writing_video(path: PathLike, facts: VideoFacts) -> Iterator["VideoWriter"]:
    """Yield a writer of frames. The file appears once the block has finished."""
    import av

    suffix = Path(path).suffix.lower()
    codec, room = _codec_for(suffix, facts.transfer), _INDEX_BYTES + len(facts.record)
    room += facts.frames * _FOR_A_FRAME
    room += int(facts.frames / facts.rate * _FOR_A_SECOND_OF_SOUND) if facts.sound else 0
    flags = {"movflags": "+write_colr", "moov_size": str(room)}
    texts = {"comment": facts.record, "creation_time": facts.date}
    texts["timecode"] = facts.time_code if suffix == ".mov" else ""
    with writing(path) as temporary:
        try:
            with av.open(str(temporary), "w", suffix[1:], container_options=flags) as container:
                container.metadata.update({name: text for name, text in texts.items() if text})
                writer = VideoWriter(container, codec, facts)
                yield writer
                for stream in container.streams:
                    container.mux(stream.encode())  # type: ignore[attr-defined]
        except av.FFmpegError as error:
            raise OSError(error.strerror) from error
        if writer.levels:
            writer.levels.write_into(temporary, codec.name == "libx265")
        if not writer.is_whole:
            void_settings(temporary)


class VideoWriter:
    def __init__(self, container: Any, codec: _Codec, facts: VideoFacts) -> None:
        self._container, self._codec, self._rate = container, codec, facts.rate
        self._signal: Signal = SIGNALS[facts.transfer]
        self.levels = LightLevels() if facts.transfer == "pq" else None
        self._video = container.add_stream(codec.name, facts.rate, codec.options)
        self._video.pix_fmt, self._video.codec_context.codec_tag = codec.pixels, codec.tag
        for name, value in self._signal.tags.items():
            setattr(self._video.codec_context, name, value)
        self._sound = facts.sound and _SoundWriter(container, codec.sound, facts.sound, facts.rate)
        self._size: tuple[int, ...] = ()
        self._count = 0
        self._last: Any = None
        self.is_whole = True  # if not, a later run does not take the video for finished

    def write(self, picture: Tensor) -> None:
        """Append (1, C, H, W) linear light with white at 1: in BT.2020, or in Rec. 709 for SDR."""
        import av

        if self._size not in ((), size := tuple(picture.shape[2:])):
            sizes = "{1}×{0}, and those before it {3}×{2}".format(*size, *self._size)
            raise InputError(f"a video's frames have one size, but this one is {sizes}")
        bits, word = (10, "<u2") if "10" in self._codec.pixels else (8, "u1")
        planes = self._signal.planes(picture, bits, self._codec.pixels.startswith("yuv420"))
        if self.levels:
            self.levels.measure(picture)
        if not self._size:
            self._size, (self._video.height, self._video.width) = size, planes[0].shape
        frame = av.VideoFrame(self._video.width, self._video.height, self._codec.pixels)
        for plane, codes in zip(frame.planes, planes, strict=True):
            np.frombuffer(plane, word).reshape(len(codes), -1)[:, : codes.shape[1]] = codes  # type: ignore[call-overload]
        for name, value in self._signal.tags.items():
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
