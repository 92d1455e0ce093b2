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

_TYPES = dict(
    enumerate([">i1", "S1", ">i2", ">i4", ">f4", ">f8", ">u1", ">u2", ">u4", ">i8", ">u8"], 1)
)
_CODES = {np.dtype(name): code for code, name in _TYPES.items()}
_DIMENSIONS, _VARIABLES, _ATTRIBUTES = 10, 11, 12
#: Where the count of records lies.
COUNT_OFFSET = 4


@dataclass
class Variable:
    dimensions: tuple[str, ...]
    dtype: np.dtype
    attributes: dict[str, Any] = field(default_factory=dict)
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

    def raw(size: int) -> bytes:
        if file.tell() + size > length:
            raise ValueError("the header is cut short")
        return file.read(_rounded(size))[:size]

    def integer(width: int = 8 if magic[3] == 5 else 4) -> int:
        return int.from_bytes(raw(width), "big")

    def name() -> str:
        return raw(integer()).decode(errors="replace")

    def listed() -> range:
        integer(4)
        return range(integer())

    def value() -> Any:
        dtype = np.dtype(_TYPES[integer(4)])
        data = raw(integer() * dtype.itemsize)
        if dtype.kind == "S":
            return data.decode(errors="replace")
        numbers = np.frombuffer(data, dtype)
        return numbers.item() if numbers.size == 1 else numbers

    def variable() -> Variable:
        shape = tuple(list(dimensions)[integer()] for _ in range(integer()))
        attributes = {name(): value() for _ in listed()}
        dtype = np.dtype(_TYPES[integer(4)])
        integer()
        return Variable(shape, dtype, attributes, integer(4 if magic[3] == 1 else 8))

    try:
        records = integer()
        dimensions = {name(): integer() for _ in listed()}
        attributes = {name(): value() for _ in listed()}
        variables = {name(): variable() for _ in listed()}
        return Header(dimensions, attributes, variables, records, magic[3] == 5)
    except LookupError as error:
        raise ValueError("the header is damaged") from error
