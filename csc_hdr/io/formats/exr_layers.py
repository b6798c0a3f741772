"""Which of an EXR's parts and layers is the picture."""

import re
from collections.abc import Iterator
from dataclasses import dataclass

from csc_hdr.core.errors import InputError

_COLOUR_SETS = (("R", "G", "B"), ("RED", "GREEN", "BLUE"), ("Y", "RY", "BY"), ("X", "Y", "Z"))
_PICTURE_NAMES = re.compile(r"rgba?|beauty|combined|composite|colou?r|image|final|main|master|c|ci")
_DATA_WORDS = re.compile(
    r"n|p|z|uv|st|id|ao|normals?|depth|position|motion|vectors?|velocity|forward|backward|mist"
    r"|occlusion|mask|matte|alpha|albedo|index|disparity|crypto\w*|denoising|variance"
)
_PICTURE, _OTHER, _DATA = range(3)


@dataclass(frozen=True)
class Layer:
    part: int
    part_name: str
    name: str
    channels: list[str]

    @property
    def label(self) -> str:
        return self.name or self.part_name

    @property
    def is_data(self) -> bool:
        return self.kind == _DATA

    @property
    def kind(self) -> int:
        """Whether the layer's names mark it as the picture, as other data, or as neither."""
        suffixes = [name.rpartition(".")[2] for name in self.channels]
        last = self.label.rpartition(".")[2]
        words = re.findall(r"[a-z]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", last).lower())
        lone = suffixes[0].lower() if len(suffixes) == 1 else ""
        # X, Y and Z under a name are a vector's, such as a normal's, unless the name says colour.
        vector = (
            suffixes[0].upper() == "X" and len(suffixes) == 3 and self.name and "xyz" not in words
        )
        if vector or lone == "a" or any(map(_DATA_WORDS.fullmatch, [*words, lone])):
            return _DATA
        view_aside = "".join(word for word in words if word not in ("left", "right"))
        if _PICTURE_NAMES.fullmatch(view_aside) or not (view_aside or lone not in ("", "y")):
            return _PICTURE
        return _OTHER


def choose_layer(parts: dict[int, tuple[str, list[str]]], wanted: str | None) -> tuple[Layer, str]:
    """Choose the layer to read from each part's name and channels, with a remark if unclear."""
    layers = [layer for index, part in parts.items() for layer in _layers(index, *part)]
    names = ", ".join(sorted({n for layer in layers for n in (layer.name, layer.part_name)} - {""}))
    usable = [
        layer
        for layer in layers
        if layer.channels and wanted in (None, layer.name, layer.part_name)
    ]
    if not usable:
        what = f"layer {wanted!r}" if wanted else "layer"
        raise InputError(f"has no RGB or single-channel {what} (named layers: {names or 'none'})")

    def rank(layer: Layer) -> tuple[int, int, bool]:
        return layer.kind, -len(layer.channels), layer.label != ""

    best = min(usable, key=rank)
    candidates = [
        layer for layer in usable if rank(layer)[:1] == rank(best)[:1] and layer is not best
    ]
    settled = best.kind == _PICTURE and not any(rank(layer) == rank(best) for layer in candidates)
    if wanted or settled or not (candidates or (best.is_data and best.label)):
        return best, ""
    read = repr(best.label) if best.label else f"the channel {best.channels[0]}"
    return best, f"has the layers {names}; {read} was read, and `layer` picks another"


def _layers(index: int, part_name: str, names: list[str]) -> Iterator[Layer]:
    layers: dict[str, dict[str, str]] = {}
    for name in names:
        layer, _, channel = name.rpartition(".")
        layers.setdefault(layer, {})[channel.upper()] = name
    for layer, channels in layers.items():
        yield Layer(index, part_name, layer, _picture_channels(channels))


def _picture_channels(channels: dict[str, str]) -> list[str]:
    for colour_set in (*_COLOUR_SETS, ("Y",)):
        if all(name in channels for name in colour_set):
            return [channels[name] for name in colour_set]
    opaque = [name for key, name in channels.items() if key != "A"] or list(channels.values())
    return opaque if len(opaque) == 1 else []
