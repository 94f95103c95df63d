"""The TCP connection under a ZeroMQ socket: its kernel counters, and its needless packets.

libzmq reveals a connection's descriptor. A duplicate of it can read TCP_INFO without root, and
keeps the last counts after libzmq has closed its own. It also holds the connection open, so
each must be closed. All of this is for Linux; elsewhere `TcpConnection.duplicate` returns None.
"""

import contextlib
import os
import select
import socket
import struct
import sys
import time
from dataclasses import dataclass

HAS_COUNTERS = sys.platform == "linux"

# struct tcp_info, as of Linux 4.19: state, options, bytes_received, segs_out, segs_in, bytes_sent.
_INFO = struct.Struct("=B4xB122xQII56xQ")
_ESTABLISHED, _CLOSE_WAIT = 1, 8
_TIMESTAMPS = 1
_SYN_OPTIONS = 20
_TCP_INFO, _TCP_CORK, _TCP_DEFER_ACCEPT, _TCP_QUICKACK = 11, 3, 9, 12


@dataclass(frozen=True)
class IpBytes:
    """Bytes of whole IP packets, headers included."""

    sent: int = 0
    received: int = 0


def refused_dial(host: str) -> IpBytes:
    """The cost of a refused dial: a SYN and a reset, which no connection's counters hold."""
    return IpBytes(_header(host) + _SYN_OPTIONS, _header(host))


def save_handshake_packets(server: socket.socket) -> None:
    """Let the ACKs for ZMTP's greeting, which comes in pieces, ride on the replies."""
    if HAS_COUNTERS:
        _set(server, _TCP_DEFER_ACCEPT, 5)
        _set(server, _TCP_QUICKACK, 0)


class TcpConnection:
    """A connection that libzmq owns, seen through a duplicate of its descriptor."""

    def __init__(self, duplicate: socket.socket, accepted: bool) -> None:
        self._socket = duplicate
        self._accepted = accepted
        self.local: tuple[str, int] = duplicate.getsockname()[:2]
        self.remote: tuple[str, int] = duplicate.getpeername()[:2]

    @classmethod
    def duplicate(cls, descriptor: int, port: int, *, accepted: bool) -> "TcpConnection | None":
        """None unless the listening end has `port`: the number may have been reused since."""
        if not HAS_COUNTERS:
            return None
        with contextlib.ExitStack() as undo, contextlib.suppress(OSError, TypeError, IndexError):
            copy = os.dup(descriptor)
            undo.callback(os.close, copy)
            duplicate = socket.socket(fileno=copy)
            undo.callback(duplicate.detach)
            tcp = cls(duplicate, accepted)
            if (tcp.local if accepted else tcp.remote)[1] == port and tcp._info()[3] > 0:
                undo.pop_all()
                return tcp
        return None

    @property
    def descriptor(self) -> int:
        return self._socket.fileno()

    @property
    def is_open(self) -> bool:
        """Neither end has begun to close."""
        return self._info()[0] == _ESTABLISHED

    def count(self, still_to_send: int = 0) -> IpBytes:
        """The bytes so far, and those of `still_to_send` more packets without data."""
        _, options, bytes_in, segments_out, segments_in, bytes_out = self._info()
        stamps = 12 if options & _TIMESTAMPS else 0
        header = _header(self.remote[0]) + stamps
        if self._accepted:  # The SYN-ACK and its ACK came before this socket existed.
            segments_out, segments_in = segments_out + 1, segments_in + 1
        segments_out += still_to_send
        longer_syn = _SYN_OPTIONS - 12
        return IpBytes(
            bytes_out + header * segments_out + longer_syn,
            bytes_in + header * segments_in + longer_syn,
        )

    def delay_acks(self) -> None:
        """Let the next ACK ride on the reply. The kernel forgets this after each late reply."""
        _set(self._socket, _TCP_QUICKACK, 0)

    def hold_last_frames(self) -> None:
        """Let what is sent from now on share a packet with the FIN."""
        _set(self._socket, _TCP_CORK, 1)

    def send_fin(self) -> bool:
        """False if the other end has closed first."""
        with contextlib.suppress(OSError):
            if self.is_open:
                self._socket.shutdown(socket.SHUT_WR)
                return True
        return False

    def await_close(self, deadline: float) -> None:
        """Wait for the other end, since a reset could overtake the last frames."""
        poller = select.poll()
        poller.register(self._socket, select.POLLIN)
        with contextlib.suppress(OSError):
            while (left := deadline - time.monotonic()) > 0 and poller.poll(left * 1000):
                if not self._socket.recv(1 << 16):
                    return

    def close(self) -> IpBytes:
        """End the connection, and return its final counts.

        A reset answers a FIN in one packet where an orderly close takes two, and it frees at once
        what is queued for a neighbor that has frozen. After our own FIN the kernel is left to
        deliver the rest.
        """
        state = self._info()[0]
        if state == _ESTABLISHED:
            with contextlib.suppress(OSError):
                self._socket.shutdown(socket.SHUT_RDWR)  # libzmq may still hold its descriptor.
        reset = state in (_ESTABLISHED, _CLOSE_WAIT)
        if reset:
            self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        counts = self.count(still_to_send=reset)
        self._socket.close()
        return counts

    def _info(self) -> tuple[int, ...]:
        raw = self._socket.getsockopt(socket.IPPROTO_TCP, _TCP_INFO, _INFO.size)
        return _INFO.unpack(raw) if len(raw) == _INFO.size else (0,) * 6


def _header(host: str) -> int:
    """IP and TCP headers, without options."""
    return 60 if ":" in host and "." not in host else 40


def _set(connection: socket.socket, option: int, value: int) -> None:
    with contextlib.suppress(OSError):
        connection.setsockopt(socket.IPPROTO_TCP, option, value)
