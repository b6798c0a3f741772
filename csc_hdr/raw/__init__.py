"""From a raw frame to a capture, and from radiance to a developed picture."""

from typing import TYPE_CHECKING

from csc_hdr.core.lazy import lazy_names

if TYPE_CHECKING:
    from csc_hdr.raw.shots import RawShot, read_raw

__all__ = ["RawShot", "read_raw"]
__getattr__, __dir__ = lazy_names(__name__, {"RawShot": "shots", "read_raw": "shots"})
