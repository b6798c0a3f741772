"""A device's speed, each time over its floor. It needs no file, and no reader's library."""

import time
from functools import partial
from typing import Any

import torch
from lightning.pytorch import Callback, Trainer
from torch import Tensor
from torch.autograd import DeviceType
from torch.profiler import profile

from csc_hdr import CodedCamera, CSCHDRReconstructor, Mask
from csc_hdr.core.distributed import Hardware, workers_for_a_gpu
from csc_hdr.core.precision import fastest_precision
from csc_hdr.learning import UnrolledData, UnrolledLearner
from studies import timing

_DUAL_ISO = CodedCamera(Mask("interleaved", block=2), psf=None, bayer="RGGB", sensor_range=(0, 9))
_WORKS = {  # the preset, the camera and the size
    "1080p Bayer, fast": ("fast", _DUAL_ISO, (1080, 1920)),
    "1080p Bayer, default": ("default", _DUAL_ISO, (1080, 1920)),
    "18 MP Bayer, default": ("default", _DUAL_ISO, (3456, 5184)),
    "800×800 RGB, log-admm": (None, CodedCamera(), (800, 800)),
}


@torch.no_grad()
def inference(scene: Tensor, device: torch.device, quick: bool) -> dict[str, float]:
    """Time each solve over its floor, the longer of its arithmetic and its memory traffic."""
    side, repeats = (64, 1) if quick else (2048, 3) if device.type == "cpu" else (8192, 21)
    bandwidth = timing.bandwidth(device, side)
    figures = {"memory (GB/s)": bandwidth / 1e9}
    for name, (preset, camera, size) in _WORKS.items():
        model = CSCHDRReconstructor.pretrained(preset=preset) if preset else CSCHDRReconstructor()
        capture = camera(timing.mirrored_to(scene, *((32, 48) if quick else size))).to(device)
        counted = partial(timing.plain_twin(model.to(device)), capture)
        precision = fastest_precision(device) if preset else torch.float32
        arithmetic = timing.multiply_adds(counted) / timing.peak_rate(device, precision, side)
        floor = max(arithmetic, timing.bytes_moved(counted) / bandwidth)
        (seconds,) = timing.time_calls([partial(model, capture)], repeats, device)
        figures |= {f"{name} (ms)": 1000 * seconds, f"{name}, over its floor": seconds / floor}
    return figures


class _Profile(Callback):
    """A callback that profiles the second half of a run."""

    def on_train_batch_start(self, trainer: Trainer, *_: Any) -> None:
        if trainer.global_step == trainer.max_steps // 2:
            self.profiler = profile().__enter__()
            self.started = time.perf_counter()

    def on_train_end(self, trainer: Trainer, *_: Any) -> None:
        self.seconds = time.perf_counter() - self.started
        self.profiler.__exit__(None, None, None)


def training(scene: Tensor, device: torch.device, quick: bool) -> dict[str, float]:
    """Time training as the script runs it. Profiling slows the CPU, so the GPU's share errs low."""
    is_cuda, steps, watch = device.type == "cuda", 2 if quick else 40, _Profile()
    sizes = {"batch_size": 16, "crop_size": 128, "workers": workers_for_a_gpu()} if is_cuda else {}
    sizes = {"batch_size": 1, "crop_size": 16} if quick else sizes
    trainer = Hardware(device.type).trainer(
        max_steps=steps, limit_val_batches=0, enable_progress_bar=False, callbacks=[watch]
    )
    learner = UnrolledLearner("fast" if quick else "default")
    trainer.fit(learner, UnrolledData(scene, scene[..., :32, :32], **sizes))  # type: ignore[arg-type]
    figures = {"a training step (ms)": 2000 * watch.seconds / steps}
    if is_cuda:
        kernels = (e for e in watch.profiler.events() if e.device_type == DeviceType.CUDA)
        busy = sum(e.device_time for e in kernels if not e.is_user_annotation) / 1e6
        figures["training, the device is busy (%)"] = 100 * busy / watch.seconds
    return figures
