"""What a file's numbers mean: its transfer curve and its primaries."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from csc_hdr.io.formats.primaries import REC709, WIDE_GAMUTS, to_rec709
from csc_hdr.metrics.pq import PQ_PEAK, REFERENCE_WHITE

Curve = Callable[[np.ndarray], np.ndarray]  # from codes in [0, 1] to linear light
_D65 = (0.3127, 0.3290)
_P3 = (0.68, 0.32, 0.265, 0.69, 0.15, 0.06)
_SMPTE_C = (0.63, 0.34, 0.31, 0.595, 0.155, 0.07, *_D65)
# The code points of ITU-T H.273.
_PRIMARIES = {
    1: REC709,
    5: (0.64, 0.33, 0.29, 0.6, 0.15, 0.06, *_D65),
    6: _SMPTE_C,
    7: _SMPTE_C,
    9: WIDE_GAMUTS["rec2020"],
    11: (*_P3, 0.314, 0.351),
    12: (*_P3, *_D65),
}


@dataclass(frozen=True)
class Encoding:
    """A file's transfer curve and primaries. None stands for sRGB's."""

    curve: Curve | None = None
    to_rec709: np.ndarray | None = None
    remark: str = ""  # what the file says that is not followed


def power_curve(exponent: float) -> Curve:
    return lambda codes: codes**exponent


def srgb_curve(codes: np.ndarray) -> np.ndarray:
    return np.where(codes > 0.04045, ((codes + 0.055) / 1.055) ** 2.4, codes / 12.92)


def _bt709(codes: np.ndarray) -> np.ndarray:
    return np.where(codes < 0.081, codes / 4.5, ((codes + 0.099) / 1.099) ** (1 / 0.45))


def _pq(codes: np.ndarray) -> np.ndarray:
    root = codes ** (32 / 2523)
    share = ((root - 107 / 128).clip(0) / (2413 / 128 - 2392 / 128 * root)) ** (8192 / 1305)
    return share * (PQ_PEAK / REFERENCE_WHITE)


def _hlg(codes: np.ndarray) -> np.ndarray:
    """Decode HLG to scene light, with 1 at the reference white of 75%."""

    def light(signal: np.ndarray) -> np.ndarray:
        upper = (np.exp((signal - 0.55991073) / 0.17883277) + 0.28466892) / 12
        return np.where(signal <= 0.5, signal**2 / 3, upper)

    return light(codes) / light(np.array(0.75))


_CURVES: dict[int, Curve] = dict.fromkeys((1, 6, 14, 15), _bt709)
_CURVES |= {
    4: power_curve(2.2),
    5: power_curve(2.8),
    8: power_curve(1),
    13: srgb_curve,
    16: _pq,
    18: _hlg,
}


def from_code_points(primaries: int, transfer: int, full_range: bool, bits: int) -> Encoding:
    curve = _CURVES.get(transfer, srgb_curve)
    unknown = [f"primaries {primaries}"] * (primaries not in _PRIMARIES)
    unknown += [f"transfer curve {transfer}"] * (transfer not in _CURVES)
    scale = 2 ** (bits - 8) / (2**bits - 1)

    def from_video_range(codes: np.ndarray) -> np.ndarray:
        return curve(((codes / scale - 16) / 219).clip(0, 1))

    return Encoding(
        (None if curve is srgb_curve else curve) if full_range else from_video_range,
        to_rec709(_PRIMARIES.get(primaries, REC709)),
        f"its cICP names the unknown {' and '.join(unknown)}; sRGB is assumed" if unknown else "",
    )


def from_icc(profile: bytes) -> Encoding:
    """Read an ICC profile's curve and primaries, by converting test colours with LCMS."""
    import imagecodecs

    grey = profile[16:20] == b"GRAY"

    def convert(colours: np.ndarray) -> np.ndarray:
        colours = np.ascontiguousarray(colours[None, :, 0] if grey else colours[None], np.float32)
        linear = imagecodecs.cms_profile(
            "rgb", whitepoint=[*_D65, 1], primaries=_with_unit_y(), gamma=1.0
        )
        space = "gray" if grey else "rgb"
        options = {"colorspace": space, "outcolorspace": "rgb", "outdtype": np.float32, "intent": 1}
        return imagecodecs.cms_transform(colours, profile, linear, **options)[0]  # type: ignore[arg-type]

    def curve(codes: np.ndarray) -> np.ndarray:
        return convert(np.repeat(codes[:, None], 3, 1))[:, 1].clip(0)

    ramp, mixed = np.linspace(0, 1, 33), np.array([[0.8, 0.5, 0.3], [0.3, 0.4, 0.7]])
    try:
        matrix = np.eye(3) if grey else convert(np.eye(3)).T.astype(float)
        expected = curve(mixed.ravel()).reshape(-1, 3) @ matrix.T
        simple = grey or np.allclose(convert(mixed), expected, atol=0.01)
        is_srgb = np.allclose(curve(ramp), srgb_curve(ramp), atol=1e-3)
    except Exception:  # Little CMS has several ways to refuse a profile
        return Encoding(remark="its ICC profile cannot be applied; sRGB is assumed")
    return Encoding(
        None if is_srgb else curve,
        None if np.allclose(matrix, np.eye(3), atol=3e-3) else matrix,
        ""
        if simple
        else "its ICC profile is more than a curve and primaries, so colours are rough",
    )


def _with_unit_y() -> list[float]:
    return [number for x, y in np.reshape(REC709[:6], (3, 2)).tolist() for number in (x, y, 1.0)]
