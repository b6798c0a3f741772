"""Loops, indices and memory, from which a kernel is written as LLVM's IR.

A kernel's Python function runs once, to write it. So a loop over `range` is unrolled, and one over
`Code.loop` runs in the kernel.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from typing import Any, TypeAlias

import torch
from llvmlite import ir

from csc_hdr.core.tensors import ceil_div
from csc_hdr.kernels.lanes import FLOAT, INT, Lanes

WORD, ADDRESS = ir.IntType(64), ir.PointerType()
Whole: TypeAlias = "Index | int"

ELEMENTS = {torch.float32: FLOAT, torch.bfloat16: ir.IntType(16), torch.bool: ir.IntType(8)}
_CACHE_LINE = 16  # values


class Index:
    """An integer, or the result of comparing two."""

    def __init__(self, builder: ir.IRBuilder, value: ir.Value) -> None:
        self.builder, self.value = builder, value

    def _apply(self, emit: Callable[..., ir.Value], other: Whole) -> "Index":
        return Index(self.builder, emit(self.value, _word(other)))

    def __add__(self, other: Whole) -> "Index":
        return self._apply(self.builder.add, other)

    def __sub__(self, other: Whole) -> "Index":
        return self._apply(self.builder.sub, other)

    def __mul__(self, other: Whole) -> "Index":
        return self._apply(self.builder.mul, other)

    def __floordiv__(self, other: Whole) -> "Index":
        return self._apply(self.builder.udiv, other)

    def __mod__(self, other: Whole) -> "Index":
        return self._apply(self.builder.urem, other)

    def __and__(self, other: "Index") -> "Index":
        return self._apply(self.builder.and_, other)

    def __lt__(self, other: Whole) -> "Index":
        return self._apply(lambda a, b: self.builder.icmp_signed("<", a, b), other)

    def __ge__(self, other: Whole) -> "Index":
        return self._apply(lambda a, b: self.builder.icmp_signed(">=", a, b), other)

    def is_within(self, length: Whole) -> "Index":
        """Test for 0 ≤ index < length."""
        return self._apply(lambda a, b: self.builder.icmp_unsigned("<", a, b), length)

    def at_most(self, limit: Whole) -> "Index":
        test = (self < limit).value
        return Index(self.builder, self.builder.select(test, self.value, _word(limit)))

    def clamp(self, last: Whole) -> "Index":
        """Clamp to 0 ≤ index ≤ last."""
        positive = self.builder.select((self < 0).value, WORD(0), self.value)
        return Index(self.builder, positive).at_most(last)


def _word(number: Whole) -> ir.Value:
    return number.value if isinstance(number, Index) else WORD(number)


class Pointer:
    """A place in memory, whose values load as float32. Nothing checks its bounds."""

    def __init__(self, builder: ir.IRBuilder, address: ir.Value, dtype: torch.dtype) -> None:
        self.builder, self.address, self.dtype = builder, address, dtype

    def __add__(self, offset: Whole) -> "Pointer":
        address = self.builder.gep(self.address, [_word(offset)], source_etype=ELEMENTS[self.dtype])
        return Pointer(self.builder, address, self.dtype)

    def where(self, test: Index, otherwise: "Pointer") -> "Pointer":
        address = self.builder.select(test.value, self.address, otherwise.address)
        return Pointer(self.builder, address, self.dtype)

    def load(self, width: int) -> Lanes:
        builder, floats, integers = self.builder, *(ir.VectorType(t, width) for t in (FLOAT, INT))
        value = builder.load(self.address, align=1, typ=ir.VectorType(ELEMENTS[self.dtype], width))
        if self.dtype == torch.bfloat16:
            bits = builder.shl(builder.zext(value, integers), integers(16))
            value = builder.bitcast(bits, floats)
        elif self.dtype == torch.bool:
            value = builder.sitofp(builder.zext(value, integers), floats)
        return Lanes(builder, [value])

    def broadcast(self, width: int) -> Lanes:
        """Load one value into every lane."""
        (value,) = self.load(1).channels
        repeated = self.builder.shuffle_vector(value, value, ir.VectorType(INT, width)(0))
        return Lanes(self.builder, [repeated])

    def store(self, lanes: Lanes) -> None:
        builder, (value,), integers = self.builder, lanes.channels, ir.VectorType(INT, lanes.width)
        stored = ir.VectorType(ELEMENTS[self.dtype], lanes.width)
        if self.dtype == torch.bfloat16:
            rounded = builder.add(builder.bitcast(value, integers), integers(0x8000))
            value = builder.trunc(builder.lshr(rounded, integers(16)), stored)
        elif self.dtype == torch.bool:
            value = builder.trunc(builder.fptosi(value, integers), stored)
        builder.store(value, self.address, align=1)


class Array:
    """A tensor that a kernel is given, or a buffer of its own. An index gives a pointer."""

    def __init__(self, first: Pointer, shape: Sequence[Whole], strides: Sequence[Whole]) -> None:
        self.first, self.shape, self.strides = first, shape, strides

    def __getitem__(self, indices: "Whole | tuple[Whole, ...]") -> Pointer:
        """Point to an element. Indices that are left out are zero."""
        pointer, builder = self.first, self.first.builder
        indices = indices if isinstance(indices, tuple) else (indices,)
        for index, stride in zip(indices, self.strides, strict=False):
            pointer += Index(builder, _word(index)) * stride
        return pointer

    def part(self, index: Whole) -> "Array":
        return Array(self[index], self.shape[1:], self.strides[1:])


class Total:
    """A sum that stays in registers through a loop."""

    def __init__(self, slot: Pointer, start: Lanes) -> None:
        self._slot, self._width = slot, start.width
        slot.store(start)

    @property
    def value(self) -> Lanes:
        return self._slot.load(self._width)

    @value.setter
    def value(self, lanes: Lanes) -> None:
        self._slot.store(lanes)


class Code:
    """The body of a kernel, while it is being written.

    Attributes:
        width: how many values the CPU's vectors hold.
        scratch_size: of the values that its buffers take, for each thread.
    """

    def __init__(self, builder: ir.IRBuilder, scratch: Pointer, width: int) -> None:
        self.builder, self.width = builder, width
        self._scratch, self.scratch_size = scratch, 0

    def loop(self, stop: Whole, step: int = 1) -> Iterator[Index]:
        """Yield the counter once, for the loop's body to be written."""
        builder, before = self.builder, self.builder.block
        head, body, after = (builder.append_basic_block() for _ in range(3))
        builder.branch(head)
        builder.position_at_end(head)
        counter = Index(builder, builder.phi(WORD))
        counter.value.add_incoming(WORD(0), before)
        builder.cbranch((counter < stop).value, body, after)
        builder.position_at_end(body)
        yield counter
        counter.value.add_incoming((counter + step).value, builder.block)
        builder.branch(head)
        builder.position_at_end(after)

    def when(self, test: Index) -> AbstractContextManager[object]:
        return self.builder.if_then(test.value)

    def either(self, test: Index) -> AbstractContextManager[Any]:
        """Yield a context for the case that the test holds, and one for the other."""
        return self.builder.if_else(test.value)

    def vector(self, values: Sequence[float]) -> Lanes:
        return Lanes(self.builder, [ir.VectorType(FLOAT, len(values))([*map(float, values)])])

    def zeros(self, width: int) -> Lanes:
        return self.vector([0] * width)

    def index(self, lanes: Lanes) -> Index:
        """Convert the first lane, which holds a whole number."""
        first = self.builder.extract_element(lanes.channels[0], INT(0))
        return Index(self.builder, self.builder.fptosi(first, WORD))

    def total(self, start: Lanes) -> Total:
        with self.builder.goto_entry_block():
            slot = self.builder.alloca(ir.VectorType(FLOAT, start.width))
        return Total(Pointer(self.builder, slot, torch.float32), start)

    def buffer(self, *shape: int) -> Array:
        """Reserve float32 memory for each thread. It is zero before the thread's first task."""
        like = torch.empty(shape, device="meta")
        buffer = Array(self._scratch + self.scratch_size, shape, like.stride())
        self.scratch_size += rounded_up(like.numel(), _CACHE_LINE)
        return buffer


def rounded_up(length: int, multiple: int) -> int:
    return ceil_div(length, multiple) * multiple
