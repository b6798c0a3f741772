"""The methods that the paper compares against (§4.2, Fig. 9), behind the same call."""

from csc_hdr.baselines.hajisharif import Hajisharif
from csc_hdr.baselines.interpolation import Interpolation
from csc_hdr.baselines.nayar import NayarMitsunaga
from csc_hdr.baselines.patches import PatchSparseCoding

__all__ = ["Hajisharif", "Interpolation", "NayarMitsunaga", "PatchSparseCoding"]
