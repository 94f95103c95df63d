"""The two kinds of frame: a Hello, which opens a session, and a Packet within one.

    first byte   version << 4 | type
    body
    two bytes    CRC-16 of the above, seeded with the session's tag in a Packet

The seed makes a frame of an earlier session fail its check.
"""

import binascii
from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

from p2pagent.comm.fields import Reader, Writer
from p2pagent.comm.settings_digest import MismatchError
from p2pagent.errors import ProtocolError

VERSION = 3
MAX_MESSAGES = 64  # in one frame


class VersionError(MismatchError):
    """The neighbor speaks another version of the protocol."""


class Kind(IntEnum):
    OPENING = 0
    UPDATE = 1
    CURVATURE = 2
    ROUND = 3
    SCALING = 4
    SURVEY = 5
    REPORT = 6
    TREE = 7
    TERMINATION = 8
    JOIN = 9
    MODEL = 10
    SUM = 11
    RESULT = 12
    JOB = 13
    OUTLINE = 14


class Message(NamedTuple):
    kind: Kind
    body: bytes


class Type(IntEnum):
    HELLO = 0  # In every version, so that a difference of versions can be told from noise.
    DATA = 1
    PROBE = 2  # "Do you have everything before `sequence`?"
    ACK = 3
    RESEND = 4


_KINDS, _TYPES = {int(kind): kind for kind in Kind}, {int(type_): type_ for type_ in Type}


class Refusal(IntEnum):
    """Why the sender of a Hello opens no session."""

    NONE = 0
    STALLED = 1  # its packets never arrive
    DUPLICATE = 2  # two processes have the receiver's name


class Nonce(NamedTuple):
    incarnation: int  # new with each start of a process
    counter: int  # new with each session, from 1


NOBODY = Nonce(0, 0)


@dataclass(frozen=True)
class Hello:
    nonce: Nonce
    echo: Nonce
    wants_answer: bool
    settings: bytes  # of the graph
    refusal: Refusal = Refusal.NONE
    greeting: bytes = b""  # for the layer above


@dataclass(frozen=True)
class Packet:
    type: Type
    acknowledged: int  # how many DATA packets the sender has taken in
    sequence: int
    messages: tuple[Message, ...] = ()


def session_tag(a: Nonce, b: Nonce) -> int:
    first, second = sorted((a, b))
    return binascii.crc_hqx(bytes(_write_nonce(_write_nonce(Writer(), first), second)), 1)


def encode_hello(hello: Hello) -> bytes:
    writer = _write_nonce(_write_nonce(Writer(), hello.nonce), hello.echo)
    writer.natural(hello.refusal << 1 | hello.wants_answer).blob(hello.greeting)
    return seal(Type.HELLO, writer.raw(hello.settings), 0)


def encode_packet(packet: Packet, tag: int) -> bytes:
    writer = Writer().natural(packet.acknowledged).natural(packet.sequence)
    for kind, body in packet.messages:
        writer.natural(len(body) << 4 | kind).raw(body)
    return seal(packet.type, writer, tag)


def decode_frame(frame: bytes, tag: int | None) -> Hello | Packet:
    """`tag` is that of the open session, if there is one."""
    if len(frame) < 3:
        raise ProtocolError("a frame is cut off")
    version, type_ = divmod(frame[0], 16)
    seed = 0 if type_ == Type.HELLO else tag
    if seed is None or binascii.crc_hqx(frame, seed) != 0:
        raise ProtocolError("a frame is damaged, or from another session")
    if version != VERSION:
        raise VersionError(f"protocol version ({version} there, {VERSION} here)")
    if type_ not in _TYPES:
        raise ProtocolError("a frame of unknown type")
    reader = Reader(frame[1:-2])
    if type_ == Type.HELLO:
        return _read_hello(reader)
    return Packet(_TYPES[type_], reader.natural(), reader.natural(), _read_messages(reader))


def _read_hello(reader: Reader) -> Hello:
    nonce, echo, flags = _read_nonce(reader), _read_nonce(reader), reader.natural(2 * len(Refusal))
    greeting, settings = reader.blob(), reader.raw(reader.remaining)
    return Hello(nonce, echo, bool(flags & 1), settings, Refusal(flags >> 1), greeting)


def seal(type_: int, body: Writer, tag: int) -> bytes:
    frame = bytes([VERSION << 4 | type_]) + bytes(body)
    return frame + binascii.crc_hqx(frame, tag).to_bytes(2, "big")


def _write_nonce(writer: Writer, nonce: Nonce) -> Writer:
    writer.natural(nonce.counter)
    return writer.raw(nonce.incarnation.to_bytes(4, "little")) if nonce.counter else writer


def _read_nonce(reader: Reader) -> Nonce:
    counter = reader.natural()
    return Nonce(int.from_bytes(reader.raw(4), "little"), counter) if counter else NOBODY


def _read_messages(reader: Reader) -> tuple[Message, ...]:
    messages: list[Message] = []
    while reader.remaining:
        length, kind = divmod(reader.natural(), 16)
        if kind not in _KINDS or len(messages) == MAX_MESSAGES:
            raise ProtocolError("a message of unknown kind, or too many")
        messages.append(Message(_KINDS[kind], reader.raw(length)))
    return tuple(messages)
