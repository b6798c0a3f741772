"""Running one job over many frames: naming outputs, resuming, and surviving a bad frame."""

import os
from argparse import Namespace
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Sequence
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from csc_hdr.cli.pipeline import pipeline
from csc_hdr.cli.reporting import report
from csc_hdr.core.errors import InputError
from csc_hdr.io.discovery import find_files, is_pattern
from csc_hdr.io.files import caseless, check_output, make_folder
from csc_hdr.io.records import Record, stored_digest
from csc_hdr.io.video import is_video


@dataclass(frozen=True)
class Frame:
    source: Path
    outputs: tuple[Path, ...]
    index: int | None = None  # in a file of several frames

    @property
    def place(self) -> tuple[Path, int | None]:
        return self.source, self.index

    def is_finished(self, record: Record) -> bool:
        """Return whether the outputs are newer than the source. They appear whole or not at all.

        It must have been made in the same way, unless it does not say how.
        """
        changed = self.source.stat().st_mtime
        return all(
            output.is_file()
            and output.stat().st_mtime >= changed
            and stored_digest(output) in (None, record.digest)
            for output in self.outputs
        )


def is_sequence(args: Namespace) -> bool:
    several = getattr(args, "frames_in_one_file", False)  # `plan_frames` finds that out
    return several or len(args.inputs) > 1 or is_pattern(args.inputs[0])


def plan_frames(
    args: Namespace,
    suffixes: Collection[str],
    output_suffix: str,
    other_inputs: Sequence[Any],
    extra_outputs: Callable[[Path], tuple[Path, ...]] = lambda _: (),
    places: Sequence[tuple[Path, int | None]] | None = None,
) -> list[Frame]:
    """List every frame with its outputs, and check them all before any work starts.

    `places` are the frames' files and their indices in those; by default, each input is one.
    """
    places = places or [(source, None) for source in find_files(args.inputs, suffixes)]
    sources = list(dict.fromkeys(source for source, _ in places))
    args.frames_in_one_file, outputs = len(places) > len(sources), [args.output] * len(places)
    if has_folder := is_sequence(args) and not is_video(args.output):
        if args.output.suffix.lower() in suffixes and not args.output.is_dir():
            raise InputError(f"{args.output}: with several frames, the output must be a folder")
        names = _names_of(sources)
        stems = [names[s] if index is None else f"{names[s]}_{index:06}" for s, index in places]
        outputs = [args.output / f"{stem}{output_suffix}" for stem in stems]
    frames = [
        Frame(source, (output, *extra_outputs(output)), index)
        for (source, index), output in zip(places, outputs, strict=True)
    ]
    written = [
        output for frame in (frames if has_folder else frames[:1]) for output in frame.outputs
    ]
    clash, count = Counter(written).most_common(1)[0]
    if count > 1:
        raise InputError(f"{clash}: two results would have this name")
    if has_folder:
        make_folder(args.output)
    inputs = [path for path in (*sources, *other_inputs) if path and os.path.exists(path)]
    by_identity = {identity: path for path in inputs for identity in _identities(path)}
    for output in written:
        check_output(output, [by_identity.get(identity) for identity in _identities(output)])
    return frames


def _names_of(sources: Sequence[Path]) -> dict[Path, str]:
    """Name the outputs. Where a camera's folders repeat a name, the folder's name goes first."""
    folders = Counter(stem for stem, _ in {(s.stem.casefold(), s.parent) for s in sources})
    return {
        s: f"{s.absolute().parent.name}_{s.stem}" if folders[s.stem.casefold()] > 1 else s.stem
        for s in sources
    }


def _identities(path: Path) -> list[object]:
    """Return what two paths share if they may be one file."""
    status = os.stat(path) if os.path.exists(path) else None
    return [caseless(path), *([(status.st_dev, status.st_ino)] if status else [])]


def pending(frames: Sequence[Frame], args: Namespace, record: Record) -> list[Frame]:
    resumes = is_sequence(args) and not (args.overwrite or is_video(args.output))
    return [frame for frame in frames if not (resumes and frame.is_finished(record))]


def process(
    frames: Sequence[Frame],
    read: Callable[[Frame], Any],
    solve: Callable[[Frame, Any], Any],
    write: Callable[[Frame, Any], None],
    args: Namespace,
) -> list[Frame]:
    """Take each frame through the three steps, and return those that failed.

    A video cannot go without a frame, so there a failure is raised.
    """
    failed = []
    with closing(pipeline(frames, read, solve, write)) as steps:
        outcomes: Iterable[tuple[Frame, InputError | None]] = steps
        if is_sequence(args) and not args.quiet:
            from tqdm.auto import tqdm

            outcomes = tqdm(outcomes, total=len(frames), unit="frame", disable=None)
        for frame, error in outcomes:
            if error and is_video(args.output):
                raise error
            if error:
                report("error", error)
                failed.append(frame)
    return failed


def summarise(frames: Sequence[Frame], attempted: int, failed: int, args: Namespace) -> int:
    """Say how it went, and return the exit code."""
    if is_sequence(args) and not is_video(args.output):
        counts = (
            f"{attempted - failed} written, {len(frames) - attempted} already done, {failed} failed"
        )
        if failed:
            report("error", f"{args.output}: {counts}")
        elif not args.quiet:
            print(f"{args.output}: {counts}")
    elif not (failed or args.quiet):
        print("wrote", *frames[0].outputs)
    return 1 if failed else 0


def spread(frames: Sequence[Frame], count: int) -> list[Frame]:
    """Pick up to `count` frames from the first to the last."""
    last = len(frames) - 1
    return [
        frames[index]
        for index in sorted({round(step * last / (count - 1)) for step in range(count)})
    ]
