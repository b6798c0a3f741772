"""A sequence as one video."""

import warnings
from argparse import Namespace
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from fractions import Fraction
from itertools import pairwise

from torch import Tensor

from csc_hdr.cli.outputs import Look
from csc_hdr.cli.sequences import Frame
from csc_hdr.core.errors import InputError, InputWarning, blame
from csc_hdr.io.raw_tags import FRAME_RATE
from csc_hdr.io.video import writing_video
from csc_hdr.raw.reader import CaptureReader, Shot


@contextmanager
def video_writer(
    frames: Sequence[Frame], reader: CaptureReader, look: Look | None, record: str, args: Namespace
) -> Iterator[Callable[[Frame, Tensor, Shot], None]]:
    tags = reader.as_stated(frames[0].place).tags
    own = Fraction(*tags.main[FRAME_RATE][1][:2]) if FRAME_RATE in tags.main else None
    if not (rate := args.fps or own) or rate < 0:
        raise InputError(f"{frames[0].source}: states no frame rate; give --fps")
    sources = dict.fromkeys(frame.source for frame in frames)
    clips = [clip for source in sources if (clip := reader.clip_at(source))]
    sound = next(filter(None, (clip.sound() for clip in clips)), None)
    if sound and (len(sources) > 1 or abs(rate / (own or rate) - 1) > 0.002):
        message = "the sound is left out; it is kept for one clip at its own frame rate"
        warnings.warn(f"{args.output}: {message}", InputWarning, stacklevel=1)
        sound = None
    # A frame stands in for those that the camera dropped after it, so that the time is kept.
    repeats = {
        (clip.path, index): later - number
        for clip in clips
        for index, (number, later) in enumerate(pairwise(clip.numbers))
        if later > number + 1
    }
    with writing_video(args.output, rate.limit_denominator(1001), sound, record) as video:

        def write(frame: Frame, radiance: Tensor, shot: Shot) -> None:
            development = shot.development
            development.warn_of_carried_opcodes(frame.source)
            if args.color_space == "camera":
                development = replace(development, white_balance=None)
            picture = development.apply(radiance, "rec2020").mul_(2 ** (look.stops if look else 0))
            with blame(shot.name):
                video.write(picture, repeats.get(frame.place, 1))  # type: ignore[arg-type]

        yield write
