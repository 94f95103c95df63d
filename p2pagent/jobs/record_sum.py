"""A sum of records, for what is sent once and is small. They travel as compressed JSON."""

import operator
import zlib
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any, TypeVar

from pydantic import TypeAdapter, ValidationError

from p2pagent.comm import Reader, Writer
from p2pagent.comm.all_reduce import Aggregate
from p2pagent.errors import ProtocolError

T = TypeVar("T")
R = TypeVar("R")

_MOST_BYTES = 2**28


@dataclass
class RecordSum(Aggregate[T, R]):
    """By default the values are dicts by site, which are put together."""

    value_type: type[T]
    result_type: type[R]
    at_root: Callable[[T], R]
    join: Callable[[T, T], T] = operator.or_

    def combine(self, a: T, b: T) -> T:
        return self.join(a, b)

    def conclude(self, total: T) -> R:
        return self.at_root(total)

    def write(self, writer: Writer, value: T) -> Writer:
        return write_record(writer, self.value_type, value)

    def read(self, reader: Reader) -> T:
        return read_record(reader, self.value_type)

    def write_result(self, writer: Writer, result: R) -> Writer:
        return write_record(writer, self.result_type, result)

    def read_result(self, reader: Reader) -> R:
        return read_record(reader, self.result_type)


_adapter: Callable[[Any], TypeAdapter[Any]] = cache(TypeAdapter)


def write_record(writer: Writer, kind: type[T], value: T) -> Writer:
    return writer.raw(zlib.compress(_adapter(kind).dump_json(value, exclude_defaults=True)))


def read_record(reader: Reader, kind: type[T]) -> T:
    try:
        unpacker = zlib.decompressobj()
        text = unpacker.decompress(reader.raw(reader.remaining), _MOST_BYTES)
        value: T = _adapter(kind).validate_json(text if unpacker.eof else b"")
    except (zlib.error, ValidationError):
        raise ProtocolError("a record that is damaged") from None
    return value
