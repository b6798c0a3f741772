"""Learning filters and training the unrolled stages, as Lightning modules. See docs/training.md."""

from typing import TYPE_CHECKING

from csc_hdr.core.lazy import lazy_names

if TYPE_CHECKING:
    from csc_hdr.learning.banks import BankLearner
    from csc_hdr.learning.data import FilterData, UnrolledData
    from csc_hdr.learning.filters import FilterLearner
    from csc_hdr.learning.mask_design import design_mask
    from csc_hdr.learning.unrolled import UnrolledLearner

__all__ = [
    "BankLearner",
    "FilterData",
    "FilterLearner",
    "UnrolledData",
    "UnrolledLearner",
    "design_mask",
]
_HOMES = {
    "BankLearner": "banks",
    "design_mask": "mask_design",
    "FilterData": "data",
    "FilterLearner": "filters",
    "UnrolledData": "data",
    "UnrolledLearner": "unrolled",
}
__getattr__, __dir__ = lazy_names(__name__, _HOMES)
