"""The header of NetCDF's classic formats, which fixes where every byte of a file lies.

A classic file grows only at its end, and one integer says how many records are whole. That is what
lets a run survive a kill. The NetCDF library offers neither the offsets nor control over the order
of writes, so this module reads and writes the header itself.
"""

import math
import struct
from dataclasses import dataclass, field
from typing import Any, BinaryIO

import numpy as np

#: The format's types, by their codes.
_TYPES = dict(
    enumerate([">i1", "S1", ">i2", ">i4", ">f4", ">f8", ">u1", ">u2", ">u4", ">i8", ">u8"], 1)
)
_CODES = {np.dtype(name): code for code, name in _TYPES.items()}
#: The tags of the header's three kinds of list.
_DIMENSIONS = 10
_VARIABLES = 11
_ATTRIBUTES = 12
#: Where the count of records lies.
COUNT_OFFSET = 4


@dataclass
class Variable:
    dimensions: tuple[str, ...]
    dtype: np.dtype
    attributes: dict[str, Any] = field(default_factory=dict)
    #: The offset of its first byte in the file.
    begin: int = 0


@dataclass
class Header:
    #: The record dimension has length 0.
    dimensions: dict[str, int]
    attributes: dict[str, Any]
    variables: dict[str, Variable]
    records: int = 0
    #: Whether it is CDF-5, whose counts take eight bytes. That is read and never written.
    wide_counts: bool = False

    def in_records(self, variable: Variable) -> bool:
        return bool(variable.dimensions) and self.dimensions[variable.dimensions[0]] == 0

    def extent(self, variable: Variable) -> int:
        """The bytes of a variable, or of one record of it, without padding."""
        lengths = [self.dimensions[name] or 1 for name in variable.dimensions]
        return math.prod(lengths) * variable.dtype.itemsize

    @property
    def record_size(self) -> int:
        """Each variable of a record is padded to four bytes, unless it is the only one."""
        sizes = [self.extent(v) for v in self.variables.values() if self.in_records(v)]
        return sizes[0] if len(sizes) == 1 else sum(map(_rounded, sizes))

    def offset(self, name: str, index: int = 0, record: int = 0) -> int:
        """Where the entry with this flat `index` lies."""
        variable = self.variables[name]
        return variable.begin + record * self.record_size + index * variable.dtype.itemsize

    def end(self) -> int:
        """The length that the file must have."""
        ends = [0]
        for variable in self.variables.values():
            earlier = self.records - 1 if self.in_records(variable) else 0
            if earlier >= 0:
                ends.append(variable.begin + earlier * self.record_size + self.extent(variable))
        return max(ends)

    def lay_out(self) -> bytes:
        """Give each variable its place, and return the header in the 64-bit offset format."""
        place = len(self._encode())
        for variable in sorted(self.variables.values(), key=self.in_records):
            variable.begin = place
            place += _rounded(self.extent(variable))
        return self._encode()

    def _encode(self) -> bytes:
        names = list(self.dimensions)
        variables = [
            _text(name)
            + _integers(len(v.dimensions), *map(names.index, v.dimensions))
            + _attributes(v.attributes)
            + _integers(_CODES[v.dtype], _rounded(self.extent(v)))
            + struct.pack(">q", v.begin)
            for name, v in self.variables.items()
        ]
        dimensions = [_text(name) + _integers(n) for name, n in self.dimensions.items()]
        return b"".join(
            [
                b"CDF\x02" + _integers(self.records),
                _listed(_DIMENSIONS, dimensions),
                _attributes(self.attributes),
                _listed(_VARIABLES, variables),
            ]
        )


def _rounded(size: int) -> int:
    return size + -size % 4


def _integers(*values: int) -> bytes:
    return struct.pack(f">{len(values)}I", *values)


def _text(text: str) -> bytes:
    raw = text.encode(errors="replace")
    return _integers(len(raw)) + raw.ljust(_rounded(len(raw)), b"\0")


def _listed(tag: int, items: list[bytes]) -> bytes:
    return _integers(tag if items else 0, len(items)) + b"".join(items)


def _attributes(attributes: dict[str, Any]) -> bytes:
    items = []
    for name, value in attributes.items():
        if isinstance(value, str):
            encoded = _integers(_CODES[np.dtype("S1")]) + _text(value)
        else:
            number = np.array(value, ">i4" if isinstance(value, int) else ">f8")
            encoded = _integers(_CODES[number.dtype], 1) + number.tobytes()
        items.append(_text(name) + encoded)
    return _listed(_ATTRIBUTES, items)


def read_header(file: BinaryIO) -> Header | None:
    """None if the file is not in a classic format. A damaged header raises ValueError."""
    length = file.seek(0, 2)
    file.seek(0)
    magic = file.read(4)
    if magic not in (b"CDF\x01", b"CDF\x02", b"CDF\x05"):
        return None
    try:
        return _Parser(file, length, version=magic[3]).header()
    except LookupError as error:
        raise ValueError("the header is damaged") from error


class _Parser:
    """Each method reads one element of the header, and leaves the file at the next."""

    def __init__(self, file: BinaryIO, length: int, version: int) -> None:
        self._file = file
        self._length = length
        self._count_bytes = 8 if version == 5 else 4
        self._offset_bytes = 4 if version == 1 else 8

    def header(self) -> Header:
        records = self._count()
        dimensions = {self._name(): self._count() for _ in self._list()}
        attributes = self._attributes()
        variables = {self._name(): self._variable(list(dimensions)) for _ in self._list()}
        return Header(dimensions, attributes, variables, records, self._count_bytes == 8)

    def _bytes(self, size: int) -> bytes:
        if self._file.tell() + size > self._length:
            raise ValueError("the header is cut short")
        return self._file.read(_rounded(size))[:size]

    def _integer(self, size: int) -> int:
        return int.from_bytes(self._bytes(size), "big")

    def _count(self) -> int:
        return self._integer(self._count_bytes)

    def _name(self) -> str:
        return self._bytes(self._count()).decode(errors="replace")

    def _dtype(self) -> np.dtype:
        return np.dtype(_TYPES[self._integer(4)])

    def _list(self) -> range:
        self._integer(4)  # the tag, which the position implies
        return range(self._count())

    def _attributes(self) -> dict[str, Any]:
        return {self._name(): self._value() for _ in self._list()}

    def _value(self) -> str | float | np.ndarray:
        dtype = self._dtype()
        data = self._bytes(self._count() * dtype.itemsize)
        if dtype.kind == "S":
            return data.decode(errors="replace")
        numbers = np.frombuffer(data, dtype)
        return numbers.item() if numbers.size == 1 else numbers

    def _variable(self, dimensions: list[str]) -> Variable:
        shape = tuple(dimensions[self._count()] for _ in range(self._count()))
        attributes = self._attributes()
        dtype = self._dtype()
        self._count()  # the size, which the shape implies
        return Variable(shape, dtype, attributes, self._integer(self._offset_bytes))
