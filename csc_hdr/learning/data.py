"""Lightning data modules. Batches are numbered, so a resumed run sees what it would have seen."""

import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import LightningDataModule
from torch import Tensor
from torch.utils.data import DataLoader, Dataset, DistributedSampler

from csc_hdr.camera.capture import Capture
from csc_hdr.camera.coded_camera import CodedCamera
from csc_hdr.camera.kinds import STILL_KINDS, check_kind, is_timed, kind_of, still
from csc_hdr.camera.masks import Mask, has_a_size
from csc_hdr.camera.timing import pan
from csc_hdr.core.errors import InputError
from csc_hdr.core.tensors import centre_crop, check_image
from csc_hdr.evaluation.cases import checked_pair, is_pair
from csc_hdr.evaluation.demo_scene import demo_scene
from csc_hdr.io.discovery import find_files
from csc_hdr.io.files import PathLike
from csc_hdr.io.images import read_image, read_raster
from csc_hdr.learning.images import NormalisedCrops, bundled_photographs
from csc_hdr.learning.paired_crops import Pair, PairedCrops
from csc_hdr.learning.scenes import Scene, bundled_scenes, read_scene
from csc_hdr.learning.simulated_crops import SimulatedCrops, camera_window

_PAN = (14.0, 8.0)
Images = PathLike | Tensor | Sequence[PathLike | Tensor]
Pairs = Pair | Sequence[Pair] | Dataset[Pair]


def sources_of(images: Images) -> list[Path | Tensor]:
    """List the images to learn from, as files and (1, C, H, W) tensors."""
    found: list[Path | Tensor] = []
    for source in [images] if isinstance(images, (str, os.PathLike, Tensor)) else images:
        if isinstance(source, Tensor):
            source = source[None] if source.ndim == 3 else source
            check_image(source, "an image to learn from")
            found += source.detach().cpu().float().split(1)
        else:
            found += find_files([source])
    if not found:
        raise InputError("there are no images to learn from")
    return found


def _pairs_in(data: Any) -> list[Pair]:
    """Split the data into pairs of one image each. There are none if the data are scenes."""
    is_listed = isinstance(data, (list, tuple, Dataset)) and not is_pair(data)
    items = [data[index] for index in range(len(data))] if is_listed else [data]
    pairs = [checked_pair(item) for item in items] if any(map(is_pair, items)) else []
    return [
        (c[n].detach().cpu(), t[n : n + 1].detach().cpu()) for c, t in pairs for n in range(len(c))
    ]


class _Unshared(DistributedSampler[int]):
    """A sampler that gives every process all items. Lightning leaves one of this class as it is."""

    def __init__(self, length: int) -> None:
        self.length = length

    def __len__(self) -> int:
        return self.length

    def __iter__(self) -> Iterator[int]:
        return iter(range(self.length))


class _NextBatches(_Unshared):
    """A sampler of this process's batch numbers, from wherever the trainer has got to."""

    def __init__(self, length: int, data: LightningDataModule) -> None:
        super().__init__(length)
        self.trainer = data.trainer

    def __iter__(self) -> Iterator[int]:
        if (trainer := self.trainer) is None:
            return super().__iter__()
        first, processes = trainer.global_step * trainer.accumulate_grad_batches, trainer.world_size
        return ((first + step) * processes + trainer.global_rank for step in range(self.length))


class NumberedBatches(LightningDataModule):
    batches: Dataset[Any]

    def __init__(self, steps_per_epoch: int, workers: int, settings: dict[str, Any]) -> None:
        super().__init__()
        if min(steps_per_epoch, settings["batch_size"], settings["crop_size"]) < 1:
            raise InputError(
                "the batch size, the crop size and the steps per epoch must be positive"
            )
        self.steps_per_epoch, self.workers = steps_per_epoch, workers
        self.save_hyperparameters(settings)
        self.validation: list[tuple[str, Capture, Tensor]] = []

    def _validate_on(
        self, scenes: Any, size: tuple[int, int], cameras: dict[str, CodedCamera]
    ) -> None:
        """Photograph the middle of each scene, or else the demo scene, with each camera."""
        if pairs := _pairs_in(scenes):
            for capture, truth in pairs:
                rows, columns = (
                    slice(max(0, n - m) // 2, (n + m) // 2)
                    for n, m in zip(truth.shape[2:], size, strict=True)
                )
                self.validation.append(
                    ("val", capture.crop(rows, columns), truth[..., rows, columns])
                )
            return
        for index, source in enumerate(
            [demo_scene(*size)] if scenes is None else sources_of(scenes)
        ):
            scene = centre_crop(source if isinstance(source, Tensor) else read_image(source), *size)
            for tag, camera in cameras.items():
                truth = scene.expand(1, 3, -1, -1) if camera.cfa else scene
                if isinstance(camera.mask, Tensor) and has_a_size(camera.mask):
                    truth = centre_crop(truth, *camera.mask.shape[-2:])
                    camera = camera_window(camera, slice(truth.shape[2]), slice(truth.shape[3]))
                generator = torch.Generator().manual_seed(index)
                capture = camera(truth, generator=generator).detach()
                self.validation.append((tag, capture, truth.clone()))
                if camera.coded_by == "time":
                    frames = pan(truth, *_PAN, camera.align)
                    capture = camera.photograph(frames, generator)
                    truth = camera.shortest_view(frames)
                    self.validation.append((f"{tag}_pan", capture.detach(), truth.detach()))

    def train_dataloader(self) -> DataLoader[Any]:
        sampler = _NextBatches(self.steps_per_epoch, self)
        is_cuda = self.trainer is not None and self.trainer.strategy.root_device.type == "cuda"
        return DataLoader(
            self.batches,
            batch_size=None,
            sampler=sampler,
            num_workers=self.workers,
            pin_memory=is_cuda,
            persistent_workers=is_cuda and self.workers > 0,
        )

    def val_dataloader(self) -> DataLoader[Any]:
        return DataLoader(self.validation, batch_size=None, sampler=_Unshared(len(self.validation)))  # type: ignore[arg-type]


class FilterData(NumberedBatches):
    """A `LightningDataModule` of contrast-normalised grey crops, for `FilterLearner`.

    Args:
        images: LDR or HDR files, folders or (C, H, W) tensors of linear light. By default, ten
            photographs that scikit-image ships.
        validation: HDR scenes, likewise; by default the demo scene.
        steps_per_epoch: crops never run out, so this sets how often a trainer validates.
        workers: data-loading processes.
        batch_size: crops in a step.
        crop_size: their side, in pixels.
        seed: of the crops.

    Raises:
        InputError: if there are no images, or one cannot be read.

    Examples:
        >>> import torch
        >>> from csc_hdr.learning import FilterData
        >>> next(iter(FilterData(torch.rand(3, 64, 64), crop_size=16).train_dataloader())).shape
        torch.Size([4, 1, 16, 16])
    """

    def __init__(
        self,
        images: Images | None = None,
        validation: Images | None = None,
        *,
        batch_size: int = 4,
        crop_size: int = 54,
        steps_per_epoch: int = 100,
        seed: int = 0,
        workers: int = 0,
    ) -> None:
        sources = sources_of(bundled_photographs() if images is None else images)
        settings = {"images": len(sources), "batch_size": batch_size, "crop_size": crop_size}
        super().__init__(steps_per_epoch, workers, settings | {"data_seed": seed})
        for source in sources:  # a bad file should stop the run now, not when its turn comes
            if isinstance(source, Path):
                read_raster(source)
        self.batches = NormalisedCrops(sources, batch_size, crop_size, seed)
        self._validate_on(validation, (128, 192), {"val": CodedCamera()})


class UnrolledData(NumberedBatches):
    """A `LightningDataModule` of crops that are photographed on the fly, for the two HDR learners.

    Args:
        scenes: HDR files or 8-bit photographs, folders of them, or (C, H, W) radiance.
            By default, photographs that scikit-image ships, as they are and with more contrast.
            Real pairs of a `Capture` and its truth, in a list or a `Dataset`, are only cropped.
        validation: HDR scenes or pairs, likewise; by default the demo scene, or the first pair.
        camera: the one camera to train for, which cannot learn. By default each crop has its own.
        bayer_share: of the random cameras, those with a mosaic.
        kind: in place of that share, only random cameras of one kind: `colour` (no mosaic),
            `bayer` (a Bayer mosaic with no PSF) or `mosaic` (any other). With `timed-` before
            it, they code by time, and things move.
        plain_share: of the crops, those that get a wide, even area at an end of the sensor's
            range, from which a model learns smooth highlights and shadows.
        unmasked_share: of the random cameras, more that take ordinary photographs, with no mask.
        apart_share: of the crops that move, those whose exposures have pauses between them.
        hard_share: of the random cameras, those with a wide Gaussian, a disc or a line as PSF; and
            of the crops, those with small, sharp lamps.
        echo: give each batch a second time, long after the first. That saves simulating, but
            teaches less once the noise of the gradients is what holds a model back.
        crop_size: a multiple of 16.
        steps_per_epoch: crops never run out, so this sets how often a trainer validates.
        workers: data-loading processes.
        batch_size: crops in a step.
        seed: of the crops and the cameras.

    Raises:
        InputError: if a share is not from 0 to 1, or the camera has parameters that would learn.

    Examples:
        >>> import torch
        >>> from csc_hdr.learning import UnrolledData
        >>> data = UnrolledData(torch.rand(3, 64, 64), kind="bayer", crop_size=16)
        >>> next(iter(data.train_dataloader())).truth.shape  # in cd/m²
        torch.Size([6, 3, 16, 16])
    """

    def __init__(
        self,
        scenes: Images | Pairs | None = None,
        validation: Images | Pairs | None = None,
        *,
        camera: CodedCamera | None = None,
        bayer_share: float = 0.4,
        kind: str | None = None,
        plain_share: float = 0.06,
        unmasked_share: float = 0.0,
        apart_share: float = 0.3,
        hard_share: float = 0.0,
        echo: bool = False,
        batch_size: int = 6,
        crop_size: int = 64,
        steps_per_epoch: int = 500,
        seed: int = 0,
        workers: int = 0,
    ) -> None:
        parts = {"mosaics": bayer_share, "plain areas": plain_share, "unmasked": unmasked_share}
        parts |= {"exposures taken apart": apart_share, "hard cases": hard_share}
        for name, share in parts.items():
            if not 0 <= share <= 1:
                raise InputError(f"the share of {name} must be from 0 to 1, not {share}")
        if kind is not None:
            check_kind(kind)
        if camera and any(
            weight.requires_grad for weight in camera.state_dict(keep_vars=True).values()
        ):
            raise InputError(
                "a camera's parameters would not learn here, since captures are simulated ahead of "
                "the step; detach them, use design_mask, or train a pipeline of your own"
            )
        if pairs := _pairs_in(scenes):
            if camera or kind:
                raise InputError("real pairs bring their own camera, so give no camera and no kind")
            sizes = {"images": len(pairs), "batch_size": batch_size, "crop_size": crop_size}
            super().__init__(steps_per_epoch, workers, sizes | {"data_seed": seed})
            self.batches = PairedCrops(pairs, batch_size, crop_size, seed)
            self.kinds = tuple(dict.fromkeys(kind_of(capture) for capture, _ in pairs))
            if not (held_out := _pairs_in(pairs[:1] if validation is None else validation)):
                raise InputError("real pairs are validated on pairs too")
            self._validate_on(held_out, (256, 512), {})
            return
        shares = {"colour": 1 - bayer_share, "mosaic": bayer_share / 2, "bayer": bayer_share / 2}
        sources = bundled_scenes() if scenes is None else [*map(scene_of, sources_of(scenes))]  # type: ignore[arg-type]
        settings = {"images": len(sources), "batch_size": batch_size, "crop_size": crop_size}
        cameras = {"cameras": "one" if camera else kind or "random", "bayer_share": bayer_share}
        drawn = {"plain_share": plain_share, "unmasked_share": unmasked_share}
        drawn |= {"apart_share": apart_share, "echo": echo, "data_seed": seed}
        super().__init__(steps_per_epoch, workers, settings | cameras | drawn)
        self.batches = SimulatedCrops(
            sources,
            batch_size=batch_size,
            size=crop_size,
            shares={kind: 1} if kind else shares,
            camera=camera,
            plain_share=plain_share,
            unmasked_share=unmasked_share,
            apart_share=apart_share,
            hard_share=hard_share,
            echo=echo,
            seed=seed,
        )
        kind = kind_of(camera) if camera else kind
        used = (kind,) if kind else tuple(name for name, share in shares.items() if share)
        self.kinds = () if used == STILL_KINDS else used
        usual = [c for c in _usual_cameras().items() if not kind or still(kind) == kind_of(c[1])]
        if kind:  # the first is the one that `ModelCheckpoint` watches
            usual[0] = "val", usual[0][1]
        for _, usual_camera in usual if is_timed(used[0]) else ():
            usual_camera.coded_by = "time"
        self._validate_on(validation, (256, 512), {"val": camera} if camera else dict(usual))

    @classmethod
    def for_a_bank(cls, scenes: Images | Pairs | None = None, **options: Any) -> "UnrolledData":
        """Make the data with the small crops and the range of cameras that suit `BankLearner`."""
        usual = {"batch_size": 4, "crop_size": 32, "bayer_share": 0.5, "plain_share": 0.0}
        return cls(scenes, **usual | {"hard_share": 0.1, "steps_per_epoch": 250} | options)  # type: ignore[arg-type]


def scene_of(source: Path | Tensor) -> Scene:
    return Scene(source[0]) if isinstance(source, Tensor) else read_scene(source)


def _usual_cameras() -> dict[str, CodedCamera]:
    raw: dict[str, Any] = {"response": "linear", "bits": 14, "black_level": 0.1, "psf": None}
    raw |= {"shot_noise": 1e-4, "read_noise": 5e-4, "dynamic_range": 1e6, "metering": "highlights"}
    return {
        "val": CodedCamera(),
        "val_bayer": CodedCamera(bayer="RGGB"),
        "val_quad": CodedCamera(Mask("fixed", (1, 1 / 4, 1 / 4, 1 / 16)), bayer="quad-RGGB"),
        "val_x_trans": CodedCamera(Mask("interleaved", block=2), bayer="x-trans", **raw),
        "val_dual_iso": CodedCamera(Mask("interleaved", block=2), bayer="RGGB", **raw),
    }
