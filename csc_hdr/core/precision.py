"""The type in which a device runs networks soonest."""

import torch


def _cpu_has_bfloat16() -> bool:
    if hasattr(torch.cpu, "get_capabilities"):
        return any(map(torch.cpu.get_capabilities().get, ("amx_bf16", "avx512_bf16")))
    older = ("_is_amx_tile_supported", "_is_avx512_bf16_supported")
    return any(getattr(torch.cpu, name, bool)() for name in older)


# Asked once, since `torch.compile` cannot trace the question.
_CPU_HAS_BFLOAT16 = _cpu_has_bfloat16()


def fastest_precision(device: torch.device) -> torch.dtype:
    """Choose bfloat16 where the hardware computes in it. Emulated, it is slower than float32."""
    if device.type == "cuda" and torch.cuda.is_available():
        native = torch.cuda.get_device_properties(device).major >= 8
    else:
        native = device.type == "cpu" and _CPU_HAS_BFLOAT16
    return torch.bfloat16 if native else torch.float32
