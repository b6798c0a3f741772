from .banks import BankLearner as BankLearner
from .data import FilterData as FilterData
from .data import UnrolledData as UnrolledData
from .filters import FilterLearner as FilterLearner
from .mask_design import design_mask as design_mask
from .unrolled import UnrolledLearner as UnrolledLearner
