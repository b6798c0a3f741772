"""A short run of the paper's filter learning, for the benchmark and the study of training sets."""

from torch.utils.data import DataLoader

from csc_hdr import FilterBank
from csc_hdr.core.distributed import Hardware
from csc_hdr.learning import FilterLearner
from csc_hdr.learning.images import NormalisedCrops


def learn_briefly(
    crops: NormalisedCrops, count: int, steps: int, accelerator: str = "cpu"
) -> FilterBank:
    """Learn a bank with no logs, validation or checkpoints."""
    learner = FilterLearner(count)
    trainer = Hardware(accelerator).trainer(
        max_steps=steps, limit_val_batches=0, enable_progress_bar=False
    )
    trainer.fit(learner, DataLoader(crops, batch_size=None, sampler=range(steps)))
    return learner.bank
