"""The listening end of every link that a neighbor dials: one ROUTER.

A connection has a name only from its first frame on: the owner of its key, or without keys the
name in its routing id. A neighbor's newer connection takes the place of its older one. The older
one is told so: if another process with that name holds it, that dials again, and shows itself.
"""

import socket
from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass

import zmq

from p2pagent.comm.transport import diagnostics
from p2pagent.comm.transport.auth import DENIED, Authenticator
from p2pagent.comm.transport.context import REPLACED, LinkContext
from p2pagent.comm.transport.sockets import HANDSHAKE_FAILED, dialer_in, waiting_messages
from p2pagent.comm.transport.tcp import TcpConnection, save_handshake_packets


@dataclass(frozen=True)
class _Connection:
    identity: bytes
    descriptor: int


class Listener:
    def __init__(
        self, context: LinkContext, server: socket.socket, inbound: Collection[str]
    ) -> None:
        self.port: int = server.getsockname()[1]
        self.descriptor = server.fileno()
        self._context = context
        self._inbound = inbound
        self._current: dict[str, _Connection] = {}
        self._replaced: dict[str, _Connection] = {}
        self._identified: Counter[int] = Counter()  # neighbors' descriptors, until their end
        self._failure: int | None = None
        self._authenticator = (
            None if context.keys is None else Authenticator(context, context.keys, inbound)
        )
        self._router = context.sockets.open_monitored(zmq.ROUTER)
        router = self._router.data
        router.set(zmq.ROUTER_MANDATORY, 1)
        # With a domain, libzmq also refuses ZMTP 1, as which it would read almost any garbage.
        router.set(zmq.ZAP_DOMAIN, b"p2pagent")
        if context.keys is None:
            router.set(zmq.ROUTER_HANDOVER, 1)
        else:  # libzmq picks the routing ids, and no key may take over another's.
            router.set(zmq.CURVE_SERVER, 1)
            router.set(zmq.CURVE_SECRETKEY, context.keys.secret)
        save_handshake_packets(server)
        server.setblocking(False)
        router.set(zmq.USE_FD, server.detach())
        router.bind("tcp://127.0.0.1:0")  # With USE_FD, only the scheme counts.

    def service(self, ready: Collection[object], now: float) -> None:
        if self._authenticator is not None and self._authenticator.socket in ready:
            self._authenticator.answer(now)
        if self._router.monitor in ready:
            self._read_events(now)
        elif self._router.data in ready:
            self._read_frames(now)

    def send(self, neighbor: str, frame: bytes) -> bool:
        if neighbor not in self._current:
            return False
        try:
            self._router.data.send(self._current[neighbor].identity, zmq.SNDMORE | zmq.NOBLOCK)
            self._router.data.send(frame, zmq.NOBLOCK)
        except zmq.ZMQError as error:
            if error.errno == zmq.EHOSTUNREACH:
                self._drop(neighbor)
            elif error.errno != zmq.EAGAIN:
                raise
            return False
        return True

    def close(self) -> None:
        self._context.sockets.close_monitored(self._router, flush=True)
        if self._authenticator is not None:
            self._context.sockets.close(self._authenticator.socket)

    def _read_events(self, now: float) -> None:
        """Drop the connections that ended, after their last frames. Descriptors may be reused."""
        known = set(self._current.values())
        ended: list[tuple[int, int | None]] = []
        reused: set[int] = set()
        for event, value in self._router.events():
            if event & HANDSHAKE_FAILED:  # It has no descriptor, but its connection ends next.
                self._failure = value
            elif event == zmq.EVENT_DISCONNECTED:
                ended.append((value, self._failure))
                reused.discard(value)
                self._failure = None
            elif event == zmq.EVENT_ACCEPTED:
                reused.add(value)
        self._read_frames(now)
        for descriptor, failure in ended:
            self._count_if_unidentified(descriptor, failure, now)
            for neighbor, connection in list(self._current.items()):
                is_older = connection in known or descriptor not in reused
                if connection.descriptor == descriptor and is_older:
                    self._drop(neighbor)

    def _count_if_unidentified(self, descriptor: int, failure: int | None, now: float) -> None:
        if self._identified[descriptor]:
            self._identified[descriptor] -= 1
        elif failure != DENIED:  # The authenticator has counted those.
            text = diagnostics.refused_connection(failure, self._context.name)
            self._context.inbox.refuse(text, text, now)

    def _read_frames(self, now: float) -> None:
        for identity, *parts in waiting_messages(self._router.data):
            neighbor = self._sender(identity.bytes, parts[0], now)
            if neighbor is None:
                continue
            connection = _Connection(identity.bytes, int(parts[0].get(zmq.SRCFD)))
            if connection == self._replaced.get(neighbor):
                continue
            if connection != self._current.get(neighbor):
                self._adopt(neighbor, connection)
            self._context.receive(neighbor, parts, now)

    def _sender(self, identity: bytes, frame: zmq.Frame, now: float) -> str | None:
        if self._authenticator is not None:
            name: str | None = str(frame.get("User-Id"))
        else:
            name = dialer_in(identity, self._context.name)
        if name in self._inbound:
            return name
        text = diagnostics.unknown_sender(_peer_of(frame), name, self._context.name)
        self._context.inbox.refuse("address" if name is None else "edges", text, now)
        return None

    def _adopt(self, neighbor: str, connection: _Connection) -> None:
        if neighbor in self._current:
            self._replaced[neighbor] = self._current[neighbor]
            self.send(neighbor, REPLACED)
        if neighbor in self._current:
            self._drop(neighbor)
        self._current[neighbor] = connection
        self._identified[connection.descriptor] += 1
        tcp = TcpConnection.duplicate(connection.descriptor, self.port, accepted=True)
        self._context.meters[neighbor].opened(tcp)
        self._context.inbox.connected(neighbor)

    def _drop(self, neighbor: str) -> None:
        del self._current[neighbor]
        self._context.meters[neighbor].closed()
        self._context.inbox.disconnected(neighbor)


def _peer_of(frame: zmq.Frame) -> str:
    try:
        return str(frame.get("Peer-Address"))
    except (zmq.ZMQError, UnicodeError):  # The connection had closed before libzmq asked.
        return ""
