"""A simulator of hand-held clips, in which something crosses the scene."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from csc_hdr.camera.capture import Capture
from csc_hdr.camera.coded_camera import CodedCamera
from csc_hdr.camera.masks import Mask
from csc_hdr.core.errors import InputError
from csc_hdr.core.tensors import check_image


def moving_clip(
    scene: Tensor,
    frames: int = 5,
    *,
    shake: float = 1.5,
    pan: tuple[float, float] = (0.0, 0.0),
    crossing: tuple[float, float] | None = (3.0, 1.0),
    sway: float = 0.0,
    seed: int = 0,
) -> Tensor:
    """Film a still scene. It is moved at its own size and then halved, so it aliases as video does.

    Args:
        scene: (1, C, H, W) radiance. Its borders mirror.
        frames: how many to make.
        shake: the deviation of each frame's place, in its pixels. The camera turns a little too.
        pan: pixels a frame that the scene moves, to the right and down.
        crossing: likewise for an oval that is cut from the scene, and is central at half time.
        sway: the deviation, in pixels, by which parts of the scene move on their own, as leaves do.
        seed: of the shake and the sway.

    Returns:
        (frames, C, H/2, W/2) radiance, which a `CodedCamera` takes as a batch.

    Raises:
        InputError: if the scene is not one image, or there are no frames.

    Examples:
        >>> import torch
        >>> from csc_hdr import moving_clip
        >>> moving_clip(torch.rand(1, 3, 64, 96), 3).shape
        torch.Size([3, 3, 32, 48])
    """
    check_image(scene, "a scene")
    if len(scene) != 1 or frames < 1:
        raise InputError("a clip is one or more frames of one scene")
    generator = torch.Generator().manual_seed(seed)
    height, width = scene.shape[2:]
    root = scene.clamp_min(0) ** 0.25  # which hardly rings beside lamps
    down, across = (torch.arange(n).to(root) - (n - 1) / 2 for n in (height, width))
    places = torch.stack(torch.meshgrid(across, down, indexing="xy"), 2)
    half_size = root.new_tensor([width / 2, height / 2])

    def draw(*shape: int) -> Tensor:
        return torch.randn(shape, generator=generator, device="cpu").to(root)

    def seen(picture: Tensor, at: Tensor) -> Tensor:
        values = F.grid_sample(picture, at[None] / half_size, "bicubic", "reflection", False)
        return values.clamp_min(0) ** 4

    clip = []
    for moment in (index - (frames - 1) / 2 for index in range(frames)):
        turn = draw(1) * shake / math.hypot(height, width)
        held = places + 2 * shake * draw(2) + turn * places.flip(2) * root.new_tensor([-1, 1])
        gusts = F.interpolate(
            draw(1, 2, 2 + height // 64, 2 + width // 64), (height, width), mode="bicubic"
        )
        moved = held - 2 * moment * root.new_tensor(pan)
        frame = seen(root, moved + 2 * sway * gusts[0].permute(1, 2, 0))
        if crossing is not None:
            own = held - 2 * moment * root.new_tensor(crossing)
            radii = half_size * root.new_tensor([0.35, 0.45])
            cover = ((1 - (own / radii).norm(dim=2)) * radii.min()).clamp(0, 1)
            frame = frame.lerp(seen(root.flip(2, 3), own + half_size / 2), cover)
        clip.append(F.avg_pool2d(frame, 2))
    return torch.cat(clip)


def film(frames: Tensor, top: float, mask: Mask, seed: int = 0) -> Capture:
    """Film frames through a 14-bit Bayer sensor, whose most exposed pixels clip at `top`."""
    camera = CodedCamera(
        mask,
        bayer="RGGB",
        psf=None,
        response="linear",
        bits=14,
        black_level=0.125,
        shot_noise=2e-4,
        read_noise=7e-4,
        sensor_range=(0, top),
    )
    return camera(frames, generator=torch.Generator().manual_seed(seed))
