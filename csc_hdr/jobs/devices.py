"""A device by its name."""

import torch

from csc_hdr.core.errors import InputError


def device_named(name: str) -> torch.device:
    if name == "auto":
        return torch.device("cuda" if torch.cuda.is_available() else "cpu")
    try:
        return torch.zeros(1, device=name).device
    except Exception as error:  # torch reports a missing backend in several types
        raise InputError(
            f"cannot use the device {name!r}: {str(error).splitlines()[0][:100]}"
        ) from error
