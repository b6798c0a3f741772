"""MLV clips, written block by block; and videos, read back by ffmpeg's own programs."""

import json
import shutil
import struct
import subprocess
from pathlib import Path

import imagecodecs
import numpy as np
import pytest
import torch

MATRIX = [6461, -1164, -857, -3825, 11597, 2534, -416, 1540, 6039]
needs_ffmpeg = pytest.mark.skipif(not shutil.which("ffprobe"), reason="needs ffmpeg")


def block(kind, body, time=0):
    return struct.pack("<4sIQ", kind, 16 + len(body), time) + body


def header(lossless=False, identity=7, parts=1, frames=0):
    fields = (
        52,
        b"v2.0",
        identity,
        0,
        parts,
        0,
        0x21 if lossless else 1,
        1,
        frames,
        0,
        24000,
        1001,
    )
    return b"MLVI" + struct.pack("<I8sQHHIHHIIII", *fields)


def description(shape, bits, balance=(6, 0, 512, 1024, 717), levels=None, active=(0, 0, 0, 0)):
    (height, width), scale = shape, 2 ** (14 - bits)
    levels = levels or (2048 // scale, 15000 // scale)
    matrix = [part for number in MATRIX for part in (number, 10000)]
    info = [1, 0, height, width, 0, 0, bits, *levels, 0, 0, 0, 0, *active, 0, 0, 0x02010100, 21]
    layout = block(b"RAWI", struct.pack("<HH40i", width, height, *info, *matrix, 0))
    return layout + block(b"WBAL", struct.pack("<7I", *balance, 0, 0))


def frame(counts, number, bits=14, lossless=False, pan=(0, 0)):
    if lossless:  # as the cameras do, two pixels are two components
        pairs = counts.reshape(len(counts), -1, 2)
        data = imagecodecs.jpeg8_encode(pairs, lossless=True, predictor=1, bitspersample=bits)
    else:
        stream = np.packbits(counts.ravel()[:, None] >> np.arange(bits)[::-1] & 1)
        data = stream.reshape(-1, 2)[:, ::-1].tobytes()
    body = struct.pack("<I4HI", number, 0, 0, *pan, 12) + bytes(12) + data
    return block(b"VIDF", body, 41708 * number)


def sound(samples, time=0):
    layout = block(b"WAVI", struct.pack("<HHIIHH", 1, 2, 48000, 192000, 4, 16))
    parts = enumerate(np.array_split(samples, 3))
    blocks = [block(b"AUDF", struct.pack("<II", n, 0) + p.tobytes(), time) for n, p in parts]
    return layout + b"".join(reversed(blocks))


def write_clip(frames, more=b"", numbers=None, bits=14, pan=(0, 0), **options):
    numbered = zip(numbers or range(len(frames)), frames, strict=True)
    blocks = [frame(counts, number, bits, pan=pan) for number, counts in numbered]
    start = header() + description(frames[0].shape, bits, **options)
    Path("a.MLV").write_bytes(start + b"".join(blocks) + more)


def counts_of(light, ratio=7.8, white=15000, seed=0):
    """A 14-bit RGGB frame of (3, H, W) light, which is 1 at 15000 counts of the low ISO."""
    rng, (rows, columns) = np.random.default_rng(seed), np.indices(light.shape[1:])
    seen = np.take_along_axis(np.asarray(light), (rows % 2 + columns % 2)[None], 0)[0]
    gain = np.where((rows - 1) % 4 < 2, ratio, 1)
    counts = rng.poisson(seen * 12952 / 0.4) * 0.4 * gain + rng.normal(2048, 6, seen.shape)
    return counts.round().clip(0, white).astype(np.uint16)


def probe(path):
    command = ["ffprobe", "-v", "error", "-show_streams", "-count_frames", "-of", "json", path]
    return json.loads(subprocess.check_output(command))["streams"]


def decoded(path, *options):
    return subprocess.check_output(["ffmpeg", "-v", "error", "-i", path, *options, "-"])


def light_in(path, shape):
    """(frames, 3, H, W) in cd/m², by ffmpeg's own matrix and the inverse of PQ."""
    convert = "zscale=range=full,format=gbrp16le"
    planes = np.frombuffer(decoded(path, "-vf", convert, "-f", "rawvideo"), "<u2")
    power = (planes.reshape(-1, 3, *shape)[:, [2, 0, 1]] / 65535) ** (1 / 78.84375)
    light = ((power - 0.8359375).clip(0) / (18.8515625 - 18.6875 * power)) ** (1 / 0.1593017578125)
    return torch.from_numpy(10000 * light)
