"""Camera response curves f, from [0, 1] to [0, 1]."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import FrozenInstanceError, dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from csc_hdr.core.errors import InputError
from csc_hdr.core.tensors import constant

_MOST_TABLED_BITS = 16


@dataclass(unsafe_hash=True)
class Response:
    """A camera response curve, from linear exposure to pixel values, both from 0 to 1.

    Args:
        kind: `linear`, `srgb` or `gamma:G`. A `table` is made by `from_table`.
        gamma: the exponent, if `kind` is plain `gamma`.
        linear: a table's exposures.
        encoded: a table's pixel values.

    Raises:
        InputError: if the name is unknown.

    Examples:
        >>> import torch
        >>> from csc_hdr import Response
        >>> Response("gamma:2").encode(torch.tensor(0.25))
        tensor(0.5000)
    """

    kind: str
    gamma: float = 1.0
    linear: tuple[float, ...] = ()
    encoded: tuple[float, ...] = ()

    def __post_init__(self) -> None:
        if self.kind == "table" and not len(self.linear) == len(self.encoded) > 1:
            raise InputError("a response table is made by Response.from_table")
        if self.kind not in ("linear", "srgb", "gamma", "table"):
            vars(self).update(vars(self.parse(self.kind)))

    def __setattr__(self, name: str, value: Any) -> None:
        # Frozen, but for being given its own values again, as when Lightning casts a capture.
        if name in self.__dict__ and self.__dict__[name] != value:
            raise FrozenInstanceError(f"cannot assign to field {name!r}")
        object.__setattr__(self, name, value)

    @classmethod
    def parse(cls, name: "str | Response") -> "Response":
        """Make the curve that is named `linear`, `srgb` or `gamma:G`."""
        if isinstance(name, Response):
            return name
        if not isinstance(name, str):
            raise InputError(f"a response is a name or a Response, not {type(name).__name__}")
        kind, _, value = name.lower().partition(":")
        if kind in ("linear", "srgb") and not value:
            return cls(kind)
        try:
            gamma = float(value) if kind == "gamma" else math.nan
        except ValueError:
            gamma = math.nan
        if not 0.1 <= gamma <= 10:
            raise InputError(
                f"unknown response {name!r}; use linear, srgb or gamma:G with G from 0.1 to 10"
            )
        return cls(kind, gamma)

    @classmethod
    def from_table(
        cls,
        encoded: Sequence[float] | np.ndarray,
        linear: Sequence[float] | np.ndarray | None = None,
    ) -> "Response":
        """Make a curve that interpolates a table. Each column is divided by its largest value.

        Args:
            encoded: N pixel values.
            linear: their N exposures; by default evenly spaced. A table that does not start at
                zero exposure is joined to the origin.

        Raises:
            InputError: if the table is not finite, or does not rise.
        """
        y = np.asarray(encoded, dtype=float)
        x = np.linspace(0, 1, y.size) if linear is None else np.asarray(linear, dtype=float)
        if y.ndim != 1 or x.shape != y.shape or y.size < 2:
            raise InputError("a response table needs at least two (exposure, value) pairs")
        if not (np.isfinite([x, y]).all() and min(x.min(), y.min()) >= 0):
            raise InputError("a response table must be finite and non-negative")
        if x[0] > x[-1]:
            x, y = x[::-1], y[::-1]
        falls = np.flatnonzero((np.diff(x) < 0) | (np.diff(y) < 0))
        if falls.size:
            raise InputError(f"the response is not monotonic: it falls at point {falls[0] + 2}")
        if x[-1] == x[0] or y[-1] == y[0]:
            raise InputError("the response is flat, so it cannot be inverted")
        if x[0] > 0:
            x, y = np.append(0, x), np.append(0, y)
        return cls("table", 1.0, tuple((x / x[-1]).tolist()), tuple((y / y[-1]).tolist()))

    @classmethod
    def from_fields(cls, fields: Mapping[str, Any]) -> "Response":
        """Make and check a curve from `vars(response)`, which is how files store one."""
        if fields["kind"] == "table":
            return cls.from_table(fields["encoded"], fields["linear"])
        return cls.parse(
            f"gamma:{fields['gamma']}" if fields["kind"] == "gamma" else fields["kind"]
        )

    @property
    def name(self) -> str:
        """The name that `parse` takes, or `table`."""
        return f"gamma:{self.gamma:g}" if self.kind == "gamma" else self.kind

    def encode(self, exposure: Tensor) -> Tensor:
        """Convert linear exposure to pixel values, both from 0 to 1."""
        if self.kind == "table":
            return _interpolate(exposure, self.linear, self.encoded)
        if self.kind == "srgb":
            curve = 1.055 * exposure.clamp_min(0.0031308) ** (1 / 2.4) - 0.055
            return torch.where(exposure > 0.0031308, curve, 12.92 * exposure)
        return _power(exposure, 1 / self.gamma)

    def decode(self, value: Tensor) -> Tensor:
        """Convert pixel values to linear exposure, both from 0 to 1."""
        if self.kind == "table":
            return _interpolate(value, self.encoded, self.linear)
        if self.kind == "srgb":
            return torch.where(value > 0.04045, ((value + 0.055) / 1.055) ** 2.4, value / 12.92)
        return _power(value, self.gamma)

    def code_width(self, value: Tensor, bits: int) -> Tensor:
        """Return the range of exposures that round to the same code as each value."""
        top = 2**bits - 1
        if self.kind == "linear":  # the codes at the ends are half as wide
            from_the_middle = (value * top).round().sub_(top / 2).abs_()
            return ((top + 1) / 2 - from_the_middle).clamp_(0.5, 1.0) / top
        if bits > _MOST_TABLED_BITS:
            return self.code_width(value, _MOST_TABLED_BITS) / 2 ** (bits - _MOST_TABLED_BITS)
        edges = torch.arange(top + 2, dtype=value.dtype, device=value.device).sub(0.5) / top
        return self.decode(edges.clamp(0, 1)).diff()[(value * top).round().clamp(0, top).long()]


def _power(base: Tensor, exponent: float) -> Tensor:
    if exponent == 1:
        return base
    if exponent > 1:
        return base**exponent
    # A root has infinite slope at zero, which would turn gradients into NaN.
    return torch.where(base > 0, base.clamp_min(1e-20) ** exponent, 0)


def _interpolate(query: Tensor, knots: tuple[float, ...], values: tuple[float, ...]) -> Tensor:
    x, y = (constant(column, query.device, query.dtype) for column in (knots, values))
    search = _bisect if torch.compiler.is_exporting() else torch.searchsorted
    right = search(x, query.contiguous()).clamp(1, len(knots) - 1)
    fraction = (query - x[right - 1]) / (x[right] - x[right - 1]).clamp_min(1e-12)
    return torch.lerp(y[right - 1], y[right], fraction.clamp(0, 1))


def _bisect(knots: Tensor, query: Tensor) -> Tensor:
    """Do what `searchsorted` does, which ONNX lacks."""
    below = torch.zeros_like(query, dtype=torch.long)
    for power in reversed(range(len(knots).bit_length())):
        further = (below + 2**power).clamp_max(len(knots))
        below = torch.where(knots[further - 1] < query, further, below)
    return below
