"""Ultra HDR: a JPEG of the tone-mapped picture, with a map of gains back to the radiance.

imagecodecs' encoder brings a tone mapping of its own, so the two JPEGs are joined here, as
ISO 21496-1 and Android's Ultra HDR format describe.
"""

import io
import math
import struct
import warnings
from typing import Any

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from csc_hdr.camera.metering import sample_evenly
from csc_hdr.camera.response import Response
from csc_hdr.core.errors import InputError, InputWarning
from csc_hdr.core.tensors import check_image, luminance, percentile
from csc_hdr.display.tone_mapping import STRIP, Display, ToneMapper
from csc_hdr.io.files import PathLike, write_bytes
from csc_hdr.io.images import format_of, to_codes, to_pixels

_SRGB = Response("srgb")
_LONGEST_SIDE, _LONGEST_SEGMENT = 8192, 60000
_OFFSET = 2**-12  # keeps the gain finite at black
# Over the base picture's white: where the scene's own may lie, and the most that decoders give.
_MOST_WHITE, _MOST_LIGHT = 16.0, 49.0
_ISO = b"urn:iso:std:iso:ts:21496:-1\0" + bytes(4)
_GAIN_MAP = 'xmlns:hdrgm="http://ns.adobe.com/hdr-gain-map/1.0/" hdrgm:Version="1.0"'
_RDF = "http://www.w3.org/1999/02/22-rdf-syntax-ns#"
_DESCRIPTIVE = (
    "{http://purl.org/dc/",
    "{http://iptc.org/",
    "{http://ns.adobe.com/photoshop/",
    "{http://ns.adobe.com/xap/1.0/}",
    "{http://ns.adobe.com/xap/1.0/rights/",
)
_CONTAINER = "http://ns.google.com/photos/1.0/container/"


def write_ultra_hdr(
    path: PathLike,
    radiance: Tensor,
    display: Display | None = None,
    *,
    like: Tensor | None = None,
    gain: float | None = None,
    record: str = "",
    exif: bytes = b"",
    xmp: bytes = b"",
) -> float:
    """Write a JPEG that shows as HDR where it can, and as `tone_map` gives it elsewhere.

    Args:
        path: a name that ends in `.jpg` or `.jpeg`.
        radiance: (1, C, H, W) linear Rec. 709, in any units.
        display: that of the ordinary picture, as for `tone_map`.
        like: for the frames of a sequence, an image whose curve they share.
        gain: likewise, the gain that they share; by default it is chosen.
        record: as for `write_image`.
        exif: the content of an Exif segment.
        xmp: an XMP packet, whose descriptions and ratings are kept.

    Returns:
        The gain from the radiance to the decoded picture, in which an ordinary white is 1.

    Raises:
        InputError: for a batch, for values that are not finite, or if writing fails.

    Examples:
        >>> import torch
        >>> from csc_hdr.display import write_ultra_hdr
        >>> write_ultra_hdr("phone.jpg", torch.rand(1, 3, 32, 48), gain=4.0)
        4.0
    """
    format_of(path, {".jpg": "jpeg", ".jpeg": "jpeg"})
    check_image(radiance, "radiance")
    if len(radiance) > 1 or max(radiance.shape) > 65500:
        raise InputError(f"{path}: a JPEG holds one image, of at most 65500 pixels a side")
    radiance = radiance.detach().cpu().float()
    if (longest := max(radiance.shape[2:])) > _LONGEST_SIDE:
        warnings.warn(
            f"{path}: stock decoders refuse an Ultra HDR picture of over {_LONGEST_SIDE} pixels a "
            f"side, and this one has {longest}; it will show without its gain map, or not at all",
            InputWarning,
            stacklevel=2,
        )
    if gain is not None and not 0 < gain < math.inf:
        raise InputError(f"the gain must be a positive number, not {gain}")
    base, exposure = _base(radiance, display, like)
    exposure = gain or exposure
    comment = f"csc-hdr radiance gain {exposure:.7g} {record}".strip()
    primary = _jpeg(base, comment=comment, icc_profile=_srgb_profile())
    del base
    codes, least, most = _gains(radiance, exposure, primary)
    capacity = max(
        0.1, min(most, math.log2(min(_MOST_LIGHT, max(1, exposure * float(radiance.max())))))
    )
    gain_map = _after_start(_jpeg(codes), _gain_map_segments(least, most, capacity))
    write_bytes(path, _joined(primary, gain_map, exif, _descriptions(xmp)))
    return exposure


def gain_for(radiance: Tensor) -> float:
    """Return the gain that `write_ultra_hdr` would choose for this radiance."""
    return _base(radiance, None)[1]


def _base(
    radiance: Tensor, display: Display | None, like: Tensor | None = None
) -> tuple[np.ndarray, float]:
    """Return the tone-mapped picture's codes, and the exposure that makes the radiance as bright as
    their middle tones, as far as the highlights leave room."""
    codes = np.empty((*radiance.shape[2:], 3), np.uint8)
    gains = torch.empty(radiance.shape[2:])
    mapper = ToneMapper(radiance if like is None else like, display, is_shared=like is not None)
    for index, shown in enumerate(mapper.strips(radiance)):
        rows = slice(index * STRIP, (index + 1) * STRIP)
        codes[rows] = to_codes(to_pixels(shown))
        gains[rows] = (luminance(shown) / luminance(radiance[:, :, rows]).clamp_min(1e-30))[0, 0]
    usual = float(sample_evenly(gains.view(1, -1), 2**18).median())
    white = max(float(percentile(sample_evenly(radiance.flatten(1), 2**20), 99.9)), 1e-30)
    return codes, min(usual or 1 / white, _MOST_WHITE / white)


def _gains(radiance: Tensor, exposure: float, primary: bytes) -> tuple[np.ndarray, float, float]:
    """Return the gain map's (H, W, 3) codes and its log₂ range. It corrects the base too."""
    import imagecodecs

    decoded = torch.from_numpy(imagecodecs.jpeg8_decode(primary))
    stops = torch.empty(decoded.shape, dtype=torch.float16)
    for result, shown, light in zip(
        stops.split(STRIP),
        decoded.split(STRIP),
        radiance[0].permute(1, 2, 0).split(STRIP),
        strict=True,
    ):
        wanted = (light * exposure).clamp_min(0)
        wanted = wanted / (wanted.amax(2, keepdim=True) / _MOST_LIGHT).clamp_min(1) + _OFFSET
        result.copy_((wanted / (_SRGB.decode(shown / 255) + _OFFSET)).log2())
    least, most = min(float(stops.min()), 0.0), max(float(stops.max()), 0.1)
    for codes, strip in zip(decoded.split(STRIP), stops.split(STRIP), strict=True):
        codes.copy_(((strip.float() - least) * (255 / (most - least))).round())
    return decoded.numpy(), least, most


def _jpeg(codes: np.ndarray, **extras: Any) -> bytes:
    buffer = io.BytesIO()
    Image.fromarray(codes).save(buffer, "JPEG", quality=96, subsampling=0, **extras)
    return buffer.getvalue()


def _srgb_profile() -> bytes:
    from PIL import ImageCms

    return ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()


def _gain_map_segments(least: float, most: float, capacity: float) -> bytes:
    fields = {
        "GainMapMin": least,
        "GainMapMax": most,
        "Gamma": 1,
        "OffsetSDR": _OFFSET,
        "OffsetHDR": _OFFSET,
    }
    headroom = {"HDRCapacityMin": 0, "HDRCapacityMax": capacity}
    attributes = " ".join(
        f'hdrgm:{name}="{value:.9f}"' for name, value in (headroom | fields).items()
    )
    numbers = [struct.pack(">iI", round(x * 2**20), 2**20) for x in (headroom | fields).values()]
    in_the_base_colours = b"\x40"
    xmp = _xmp(f'{_GAIN_MAP} {attributes} hdrgm:BaseRenditionIsHDR="False"')
    return xmp + _segment(2, _ISO + in_the_base_colours + b"".join(numbers))


def _descriptions(xmp: bytes) -> str:
    """Keep an XMP packet's descriptions, and drop an editor's settings for the raw file."""
    from xml.etree import ElementTree

    try:
        parts = list(ElementTree.fromstring(xmp.strip(b"\0")).iter(f"{{{_RDF}}}Description"))
    except ElementTree.ParseError:
        return ""
    kept = ElementTree.Element(f"{{{_RDF}}}Description", {f"{{{_RDF}}}about": ""})
    for part in parts:
        kept.attrib |= {name: text for name, text in part.items() if name.startswith(_DESCRIPTIVE)}
        kept.extend(child for child in part if child.tag.startswith(_DESCRIPTIVE))
    text = ElementTree.tostring(kept, "unicode")
    return text if len(text.encode()) < _LONGEST_SEGMENT else ""


def _joined(primary: bytes, gain_map: bytes, exif: bytes, descriptions: str) -> bytes:
    items = "".join(
        f'<rdf:li rdf:parseType="Resource"><Container:Item Item:Mime="image/jpeg" {item}/></rdf:li>'
        for item in (
            'Item:Semantic="Primary"',
            f'Item:Semantic="GainMap" Item:Length="{len(gain_map)}"',
        )
    )
    segments = _xmp(
        f'{_GAIN_MAP} xmlns:Container="{_CONTAINER}" xmlns:Item="{_CONTAINER}item/"',
        f"<Container:Directory><rdf:Seq>{items}</rdf:Seq></Container:Directory>",
        descriptions,
    ) + _segment(2, _ISO)
    if 0 < len(exif) < _LONGEST_SEGMENT:
        segments = _segment(1, exif) + segments
    length = len(primary) + len(segments) + len(_index(0, 0, 0))
    # The index counts from its own byte-order mark, eight bytes into its segment.
    origin = _start_length(primary) + len(segments) + 8
    return (
        _after_start(primary, segments + _index(length, len(gain_map), length - origin)) + gain_map
    )


def _index(first_length: int, second_length: int, second_offset: int) -> bytes:
    """Return the Multi-Picture Format's list of the two images."""
    directory = struct.pack(">4sIH", b"MM\0*", 8, 3)
    directory += struct.pack(">HHI4s", 0xB000, 7, 4, b"0100")
    directory += struct.pack(">HHII", 0xB001, 4, 1, 2) + struct.pack(">HHIII", 0xB002, 7, 32, 50, 0)
    images = struct.pack(">8I", 0x030000, first_length, 0, 0, 0, second_length, second_offset, 0)
    return _segment(2, b"MPF\0" + directory + images)


def _xmp(attributes: str, content: str = "", others: str = "") -> bytes:
    text = (
        '<x:xmpmeta xmlns:x="adobe:ns:meta/">'
        f'<rdf:RDF xmlns:rdf="{_RDF}">'
        f'<rdf:Description rdf:about="" {attributes}>{content}</rdf:Description>'
        f"{others}</rdf:RDF></x:xmpmeta>"
    )
    return _segment(1, b"http://ns.adobe.com/xap/1.0/\0" + text.encode())


def _segment(application: int, body: bytes) -> bytes:
    return struct.pack(">BBH", 0xFF, 0xE0 + application, len(body) + 2) + body


def _start_length(jpeg: bytes) -> int:
    """Return the start marker and the JFIF segment, which must stay first."""
    return 4 + int.from_bytes(jpeg[4:6], "big")


def _after_start(jpeg: bytes, segments: bytes) -> bytes:
    return jpeg[: _start_length(jpeg)] + segments + jpeg[_start_length(jpeg) :]
