"""SIMD vectors that answer to a tensor's methods.

A pointwise function that is called with these writes its own machine code.
"""

import math
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any, TypeAlias

import numpy as np
import torch
from llvmlite import ir
from numpy.polynomial import Chebyshev, Polynomial

FLOAT, INT = ir.FloatType(), ir.IntType(32)
Operand: TypeAlias = "Lanes | float"

_CONTRACT = ("contract",)  # a product and a sum may fuse, and nothing is reordered
_ROUNDER = 1.5 * 2**23 + 127  # adding it leaves a rounded, biased exponent in the lowest bits
_BITS_OF_ROOT_HALF = 0x3F3504F3
_LN2_HEAD = 0.693359375  # so short that its product with an exponent is exact


class Lanes:
    """A vector of float32 for each of a few channels. A flag is 0 or 1."""

    dtype, requires_grad = torch.float32, False
    ACROSS_CHANNELS = ("split", "sum", "mean")

    def __init__(self, builder: ir.IRBuilder, channels: Sequence[ir.Value]) -> None:
        self.builder, self.channels = builder, list(channels)

    @property
    def width(self) -> int:
        return self.channels[0].type.count

    def _each(self, emit: Callable[..., ir.Value], *others: Operand) -> "Lanes":
        """Apply an instruction to each channel. Numbers and single channels broadcast."""
        operands = [self.channels, *(self._like(other).channels for other in others)]
        count = max(map(len, operands))
        repeated = [operand * (count // len(operand)) for operand in operands]
        return Lanes(self.builder, [emit(*values) for values in zip(*repeated, strict=True)])

    def _like(self, value: Operand) -> "Lanes":
        if isinstance(value, Lanes):
            return value
        return Lanes(self.builder, [ir.Constant(ir.VectorType(FLOAT, self.width), float(value))])

    def _arithmetic(self, name: str, other: Operand) -> "Lanes":
        return self._each(lambda a, b: getattr(self.builder, name)(a, b, flags=_CONTRACT), other)

    def _intrinsic(self, name: str) -> "Lanes":
        kind = self.channels[0].type
        function = self.builder.module.declare_intrinsic(
            f"llvm.{name}.v{self.width}f32", (), ir.FunctionType(kind, [kind])
        )
        return self._each(lambda value: self.builder.call(function, [value]))

    def _choose(self, test: str, other: Operand, then: Operand, otherwise: Operand) -> "Lanes":
        def emit(a: ir.Value, b: ir.Value, yes: ir.Value, no: ir.Value) -> ir.Value:
            return self.builder.select(self.builder.fcmp_ordered(test, a, b), yes, no)

        return self._each(emit, other, then, otherwise)

    def __add__(self, other: Operand) -> "Lanes":
        return self._arithmetic("fadd", other)

    def __sub__(self, other: Operand) -> "Lanes":
        return self._arithmetic("fsub", other)

    def __mul__(self, other: Operand) -> "Lanes":
        return self._arithmetic("fmul", other)

    def __truediv__(self, other: Operand) -> "Lanes":
        return self._arithmetic("fdiv", other)

    def __rsub__(self, other: float) -> "Lanes":
        return self._like(other) - self

    def __rtruediv__(self, other: float) -> "Lanes":
        return self._like(other) / self

    def __pow__(self, power: int) -> "Lanes":
        return reduce(Lanes.__mul__, [self] * power)

    def __neg__(self) -> "Lanes":
        return self._each(self.builder.fneg)

    def __lt__(self, other: Operand) -> "Lanes":
        return self._choose("<", other, 1, 0)

    def __gt__(self, other: Operand) -> "Lanes":
        return self._choose(">", other, 1, 0)

    def __invert__(self) -> "Lanes":
        return 1 - self

    def maximum(self, other: Operand) -> "Lanes":
        return self._choose("<", other, other, self)

    def minimum(self, other: Operand) -> "Lanes":
        return self._choose(">", other, other, self)

    __radd__, __rmul__, __and__, __or__ = __add__, __mul__, __mul__, maximum
    clamp_min, clamp_max = maximum, minimum

    def clamp(self, least: Operand, most: Operand) -> "Lanes":
        return self.maximum(least).minimum(most)

    def relu(self) -> "Lanes":
        return self.maximum(0)

    def abs(self) -> "Lanes":
        return self._intrinsic("fabs")

    def sqrt(self) -> "Lanes":
        return self._intrinsic("sqrt")

    def rsqrt(self) -> "Lanes":
        return 1 / self.sqrt()

    def square(self) -> "Lanes":
        return self * self

    def floor(self) -> "Lanes":
        return self._intrinsic("floor")

    def finite(self, limit: float) -> "Lanes":
        """Clamp to ±limit, a NaN too."""
        return self._choose(">", -limit, self, -limit).minimum(limit)

    def reciprocal(self) -> "Lanes":
        return 1 / self

    def add(self, other: Operand, alpha: float = 1) -> "Lanes":
        return self + other * alpha

    def sub(self, other: Operand, alpha: float = 1) -> "Lanes":
        return self - other * alpha

    def mul(self, other: Operand) -> "Lanes":
        return self * other

    def addcmul(self, first: "Lanes", second: Operand, value: float = 1) -> "Lanes":
        return self + first * value * second

    def lerp(self, end: Operand, weight: Operand) -> "Lanes":
        return self + (end - self) * weight

    def to(self, dtype: torch.dtype) -> "Lanes":
        """Copy the values. They are rounded to a narrower type only when they are stored."""
        return Lanes(self.builder, self.channels)

    def detach(self) -> "Lanes":
        return self

    def split(self, size: int, dim: int) -> list["Lanes"]:
        assert (size, dim) == (1, 1)
        return [Lanes(self.builder, [channel]) for channel in self.channels]

    def sum(self, dim: int, keepdim: bool) -> "Lanes":
        assert keepdim
        return reduce(Lanes.__add__, self.split(1, dim))

    def mean(self, dim: int, keepdim: bool) -> "Lanes":
        return self.sum(dim, keepdim) * (1 / len(self.channels))

    def picked(self, other: "Lanes", lanes: Sequence[int]) -> "Lanes":
        """Make a vector of these lanes. The other's are counted after this one's."""
        order = ir.VectorType(INT, len(lanes))(list(lanes))
        return self._each(lambda a, b: self.builder.shuffle_vector(a, b, order), other)

    def folded(self, width: int) -> "Lanes":
        """Add the upper half of the lanes to the lower, until so many are left."""
        total = self
        while (half := total.width // 2) >= width:
            total = total.picked(total, range(half)) + total.picked(total, range(half, 2 * half))
        return total

    def exp(self) -> "Lanes":
        value = self.clamp(-87, 88)
        whole, scale = (value * (1 / math.log(2)))._rounded_power()
        rest = value - whole * _LN2_HEAD - whole * (math.log(2) - _LN2_HEAD)
        return rest._polynomial(_EXP) * scale

    def log(self) -> "Lanes":
        """Take the logarithm of positive values."""
        exponent, rest = self._exponent_and_rest()
        carried = self * 0  # a NaN stays one
        return (exponent * math.log(2) + carried) + rest * rest._polynomial(_LOG)

    def rough_exp2(self) -> "Lanes":
        """Raise 2 to powers from -126 to 127, to four digits."""
        whole, scale = self._rounded_power()
        return (self - whole)._polynomial(_ROUGH_EXP2) * scale

    def rough_log2(self) -> "Lanes":
        """Take the logarithm of positive values, to within 0.0002."""
        builder, integers = self.builder, ir.VectorType(INT, self.width)
        bits = self._each(lambda value: builder.bitcast(value, integers))
        # As a number, a float's bits are its logarithm but for a function of its mantissa.
        whole, mantissa = (
            part._each(lambda value: builder.sitofp(value, self.channels[0].type))
            for part in (bits, bits._each(lambda value: builder.and_(value, integers(2**23 - 1))))
        )
        return mantissa._polynomial(_ROUGH_LOG2) + whole * 2**-23

    def sigmoid(self) -> "Lanes":
        return 1 / (1 + (-self).exp())

    def __getattr__(self, name: str) -> Callable[..., "Lanes"]:
        """Give each method its in-place form. That changes no operand of a kernel."""
        if not name.endswith("_") or name.startswith("_"):
            raise AttributeError(f"a kernel has no operation {name}")
        method = getattr(self, name[:-1])

        def in_place(*arguments: Any, **options: Any) -> "Lanes":
            self.channels = method(*arguments, **options).channels
            return self

        return in_place

    def _polynomial(self, coefficients: Sequence[float]) -> "Lanes":
        total = self._like(coefficients[-1])
        for coefficient in reversed(coefficients[:-1]):
            total = total * self + coefficient
        return total

    def _rounded_power(self) -> tuple["Lanes", "Lanes"]:
        """Return the nearest whole numbers, and 2 to their power."""
        builder, integers = self.builder, ir.VectorType(INT, self.width)

        def power(value: ir.Value) -> ir.Value:
            bits = builder.shl(builder.bitcast(value, integers), integers(23))
            return builder.bitcast(bits, value.type)

        shifted = self + _ROUNDER
        return shifted - _ROUNDER, shifted._each(power)

    def _exponent_and_rest(self) -> tuple["Lanes", "Lanes"]:
        """Write values as 2^exponent · (1 + rest), with 1 + rest between √½ and √2."""
        builder, integers = self.builder, ir.VectorType(INT, self.width)
        floats, lowest = self.channels[0].type, integers(_BITS_OF_ROOT_HALF)

        def exponent(bits: ir.Value) -> ir.Value:
            return builder.sitofp(builder.ashr(bits, integers(23)), floats)

        def mantissa(bits: ir.Value) -> ir.Value:
            fraction = builder.and_(bits, integers(2**23 - 1))
            return builder.bitcast(builder.add(fraction, lowest), floats)

        moved = self._each(lambda value: builder.sub(builder.bitcast(value, integers), lowest))
        return moved._each(exponent), moved._each(mantissa) - 1


def _fitted(function: Callable[[Any], Any], degree: int, low: float, high: float) -> list[float]:
    fit = Chebyshev.interpolate(function, degree, (low, high))
    return [*map(float, fit.convert(kind=Polynomial).coef.real)]


_RESTS = (math.sqrt(0.5) - 1, math.sqrt(2) - 1)
_EXP = _fitted(np.exp, 5, -math.log(2) / 2, math.log(2) / 2)
_LOG = _fitted(lambda rest: np.log1p(rest) / rest, 7, *_RESTS)
_ROUGH_EXP2 = _fitted(np.exp2, 3, -0.5, 0.5)
_ROUGH_LOG2 = _fitted(lambda m: np.log2(1 + m / 2**23) - m / 2**23 - 127, 4, 0, 2**23)
