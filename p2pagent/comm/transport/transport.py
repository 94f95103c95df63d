"""One agent's links: a connection per edge, kept up and metered."""

import contextlib
import math
import socket
import threading
import time
from collections.abc import Iterable, Mapping

import zmq

from p2pagent.comm.interface import Event, StateMachine
from p2pagent.comm.traffic import Wire
from p2pagent.comm.transport.addresses import Resolver, check_port, listen, resolve, with_addresses
from p2pagent.comm.transport.context import ANNOUNCEMENT, LinkContext
from p2pagent.comm.transport.dialer import Dialer
from p2pagent.comm.transport.inbox import Inbox
from p2pagent.comm.transport.keys import link_keys
from p2pagent.comm.transport.listener import Listener
from p2pagent.comm.transport.meter import TrafficMeter
from p2pagent.comm.transport.sockets import FLUSH_SECONDS, SocketSet
from p2pagent.config import Address, Network

_BACKGROUND_SECONDS = 0.25


class Transport(contextlib.AbstractContextManager["Transport"]):
    """An agent's connections. It listens from its construction on, and dials from `start` on.

    One thread drives it. While that thread is busy in a long step, a background thread accepts and
    redials neighbors. The lock is what lets the two share ZeroMQ's sockets.
    """

    def __init__(
        self,
        network: Network,
        name: str,
        frame_limit: int,
        secret_key: str | None = None,
        resolver: Resolver = resolve,
    ) -> None:
        keys = link_keys(network, name, secret_key)
        server = listen(network, name)
        neighbors = network.graph.neighbors[name]
        self.stop_requested = self._is_woken = False
        self._network = network
        self._lock = threading.Lock()
        self._closing = threading.Event()
        self._serviced_at = 0.0
        self._wake_reader, self._wake_writer = socket.socketpair()
        self._wake_writer.setblocking(False)
        self._sockets = SocketSet(len(neighbors), frame_limit, network.links.timeout_seconds)
        self._sockets.poller.register(self._wake_reader.fileno(), zmq.POLLIN)
        self._inbox = Inbox()
        self._meters = {
            neighbor: TrafficMeter(encrypted=keys is not None) for neighbor in neighbors
        }
        self._context = LinkContext(
            name, keys, self._sockets, self._inbox, self._meters, resolver, self._wake
        )
        inbound = {neighbor for neighbor in neighbors if network.dials(neighbor, name)}
        self._listener = None if server is None else Listener(self._context, server, inbound)
        self._dialers: dict[str, Dialer] = {}

    def __exit__(self, *exception: object) -> None:
        self.close()

    @property
    def port(self) -> int | None:
        """The port it listens on, if it has an address."""
        return None if self._listener is None else self._listener.port

    @property
    def refusals(self) -> int:
        """Connections and messages that were turned away before they reached the agent."""
        return self._inbox.refusals

    def descriptors(self) -> list[int]:
        """Of the listening socket, and of the connections that are known. It takes no lock."""
        if self._closing.is_set():
            return []
        own = [tcp.descriptor for meter in self._meters.values() if (tcp := meter.tcp)]
        return own if self._listener is None else [self._listener.descriptor, *own]

    def start(self, addresses: Mapping[str, Address] | None = None) -> None:
        """Begin to dial. `addresses` take the place of the network file's."""
        name, network = self._context.name, with_addresses(self._network, addresses or {})
        for neighbor in self._meters:
            address = network.agents[neighbor].address
            if address is not None and network.dials(name, neighbor):
                check_port(neighbor, address)
                self._dialers[neighbor] = Dialer(self._context, neighbor, address)
        self._serviced_at = time.monotonic()
        threading.Thread(target=self._service_while_busy, daemon=True).start()

    def request_stop(self) -> None:
        """Safe in a signal handler, and from any thread."""
        self.stop_requested = True
        self._wake()

    def wake(self) -> None:
        """End the present or the next `wait`. Safe from any thread."""
        self._is_woken = True
        self._wake()

    def wait(self, seconds: float) -> None:
        """Sleep until something has arrived or a stop is requested, for `seconds` at most."""
        until = time.monotonic() + seconds
        with self._lock:
            self._service(0.0 if self._inbox or self._is_woken else until)
            while not (self._inbox or self.stop_requested or self._is_woken):
                if time.monotonic() >= until:
                    break
                self._service(until)
            self._is_woken = False

    def deliver(self, machine: StateMachine, now: float) -> list[Event]:
        """Tell the state machine what has arrived, and return the transport's own events."""
        with self._lock:
            return self._inbox.deliver(machine, now)

    def send(self, frames: Iterable[tuple[str, bytes]], *, last: bool = False) -> None:
        """Never blocks. A frame is dropped if its connection has ended or its queue is full."""
        with self._lock:
            for neighbor, frame in frames:
                meter = self._meters[neighbor]
                if last and meter.tcp is not None:
                    meter.tcp.hold_last_frames()
                if not self._inbox.has_changed(neighbor) and self._send(neighbor, frame):
                    meter.sent(len(frame))

    def sent_ip_bytes(self) -> int:
        with self._lock:
            return sum(meter.sent_ip_bytes() for meter in self._meters.values())

    def wire(self) -> Wire:
        """The traffic so far, by link and in total."""
        with self._lock:
            links = {neighbor: meter.traffic() for neighbor, meter in self._meters.items()}
            estimate = any(meter.is_estimate for meter in self._meters.values())
        return Wire.summing(links, "estimate" if estimate else "kernel")

    def close(self) -> None:
        """Flush for a bounded time. Afterwards `wire` has the final counts."""
        with self._lock:
            if self._closing.is_set():
                return
            self._closing.set()
            for end in (*self._dialers.values(), self._listener):
                if end is not None:
                    end.close()
            self._sockets.context.destroy()
            self._close_connections()
            self._wake_reader.close()
            self._wake_writer.close()

    def _close_connections(self) -> None:
        for meter in self._meters.values():
            if meter.tcp is not None and not meter.tcp.send_fin():
                meter.closed()
        deadline = time.monotonic() + FLUSH_SECONDS
        for meter in self._meters.values():
            if meter.tcp is not None:
                meter.tcp.await_close(deadline)
                meter.closed()

    def _send(self, neighbor: str, frame: bytes) -> bool:
        if neighbor in self._dialers:
            return self._dialers[neighbor].send(frame)
        return self._listener is not None and self._listener.send(neighbor, frame)

    def _service(self, until: float) -> None:
        until = min([until, *(dialer.deadline for dialer in self._dialers.values())])
        timeout = math.ceil(max(until - time.monotonic(), 0.0) * 1000)
        ready = dict(self._sockets.poller.poll(timeout))
        now = self._serviced_at = time.monotonic()
        if self._wake_reader.fileno() in ready:
            self._wake_reader.recv(4096)
        if self._listener is not None:
            self._listener.service(ready, now)
        for dialer in self._dialers.values():
            dialer.service(ready, now)

    def _service_while_busy(self) -> None:
        while not self._closing.wait(_BACKGROUND_SECONDS):
            overdue = time.monotonic() - self._serviced_at >= _BACKGROUND_SECONDS / 2
            if overdue and self._lock.acquire(blocking=False):
                try:
                    if not self._closing.is_set():
                        self._service_and_announce()
                finally:
                    self._lock.release()

    def _service_and_announce(self) -> None:
        """A listener identifies a new connection only by a frame, and a busy agent sends none."""
        down = [dialer for dialer in self._dialers.values() if not dialer.is_up]
        self._service(0.0)
        for dialer in down:
            dialer.send(ANNOUNCEMENT)

    def _wake(self) -> None:
        with contextlib.suppress(OSError):
            self._wake_writer.send(b"!")
