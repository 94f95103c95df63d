"""An agent's status over HTTP: /metrics in Prometheus's text format, and /health."""

import contextlib
import socket
import socketserver
import sys
import threading
from collections.abc import Callable, Iterator, Mapping
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler

from p2pagent.comm.interface import Event
from p2pagent.comm.transport.addresses import LOOPBACK
from p2pagent.config import Address
from p2pagent.errors import InputError
from p2pagent.monitoring.status import AgentStatus
from p2pagent.process.forks import kept_from_forks

_Sample = tuple[str, Mapping[str, str], float | None]

_FAMILIES = {
    "uptime_seconds": "Time since the agent started.",
    "phase": "1 for the phase that the agent is in.",
    "steps_total": "Local gradient steps.",
    "disagreement": "How far the agent's model is from its neighbors'.",
    "share_done": "Estimated share of the way to the tolerance, from 0 to 0.99.",
    "seconds_left": "Estimated time to the tolerance.",
    "logged": "The latest value of a figure that the training loop logs, or of a validation.",
    "refusals_total": "Connections and messages turned away by the transport.",
    "link_up": "1 while the link is up.",
    "link_silence_seconds": "Time since the neighbor's last frame.",
    "link_level": "Quantization level of the last update sent.",
    "link_bad_frames_total": "Frames that broke the protocol.",
    "link_messages_total": "Messages.",
    "link_payload_bytes_total": "Bytes of the frames themselves.",
    "link_ip_bytes_total": "Bytes that the kernel carried.",
}
_ESCAPES = str.maketrans({"\\": "\\\\", '"': '\\"', "\n": "\\n"})


def prometheus_text(status: AgentStatus) -> str:
    families = {
        name: [
            f"# HELP p2pagent_{name} {meaning}",
            f"# TYPE p2pagent_{name} {'counter' if name.endswith('_total') else 'gauge'}",
        ]
        for name, meaning in _FAMILIES.items()
    }
    for name, labels, value in _samples(status):
        pairs = {"agent": status.agent, **labels}.items()
        text = ",".join(f'{key}="{word.translate(_ESCAPES)}"' for key, word in pairs)
        if value is not None:
            families[name].append(f"p2pagent_{name}{{{text}}} {value}")
    return "".join(f"{line}\n" for lines in families.values() for line in lines)


def _samples(status: AgentStatus) -> Iterator[_Sample]:
    yield "uptime_seconds", {}, status.seconds
    yield "phase", {"phase": status.phase}, 1
    yield "steps_total", {}, status.steps
    yield "disagreement", {}, status.disagreement
    yield "share_done", {}, status.share_done
    yield "seconds_left", {}, status.seconds_left
    yield "refusals_total", {}, status.refusals
    for name, value in status.logged.items():
        yield "logged", {"name": name}, value
    for neighbor, link in status.links.items():
        labels = {"neighbor": neighbor}
        silence = None if link.heard_at is None else status.seconds - link.heard_at
        yield "link_up", labels, int(link.state == "up")
        yield "link_silence_seconds", labels, silence
        yield "link_level", labels, link.level
        yield "link_bad_frames_total", labels, link.bad_frames
        for direction, traffic in (("sent", link.sent), ("received", link.received)):
            directed = labels | {"direction": direction}
            yield "link_messages_total", directed, traffic.messages
            yield "link_payload_bytes_total", directed, traffic.payload_bytes
            yield "link_ip_bytes_total", directed, traffic.ip_bytes


class _Handler(BaseHTTPRequestHandler):
    server: "_Server"
    timeout = 5

    def do_GET(self) -> None:
        path = self.path.partition("?")[0]
        if path == "/metrics":
            self._reply(HTTPStatus.OK, prometheus_text(self.server.current()))
        elif path == "/health":
            self._reply(HTTPStatus.OK, f"ok {self.server.current().phase}\n")
        else:
            self._reply(HTTPStatus.NOT_FOUND, "try /metrics or /health\n")

    def _reply(self, code: HTTPStatus, text: str) -> None:
        body = text.encode()
        self.send_response(code)
        self.send_header("Content-Type", "text/plain; version=0.0.4; charset=utf-8")
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, format: str, *args: object) -> None:
        """Requests are not logged."""


class _Server(socketserver.ThreadingTCPServer):
    """The metrics server. HTTPServer would look its own name up, which can stall the start."""

    allow_reuse_address = sys.platform != "win32"  # There it would let two programs share a port.
    daemon_threads = True

    def __init__(self, address: Address, current: Callable[[], AgentStatus]) -> None:
        self.address_family = socket.AF_INET6 if ":" in address.host else socket.AF_INET
        self.current = current
        super().__init__((address.host, address.port), _Handler)

    def handle_error(self, request: object, client_address: object) -> None:
        """A client that hangs up is not logged."""


@contextlib.contextmanager
def serving(place: str, current: Callable[[], AgentStatus]) -> Iterator[Event]:
    """Serve at "[HOST:]PORT", and yield the event that says where."""
    try:
        address = Address.parse(f"{LOOPBACK}:{place}" if place.isdigit() else place)
        server = _Server(address, current)
    except ValueError as error:
        raise InputError(f"--metrics: {error}") from None
    except OSError as error:
        raise InputError(
            f"--metrics: cannot listen at {place}: {error.strerror}; choose another port"
        ) from None
    with server, kept_from_forks(lambda: [server.fileno()]):
        threading.Thread(target=server.serve_forever, args=(0.2,), daemon=True).start()
        try:
            real = Address(address.host, server.server_address[1])
            yield Event("metrics", f"serving http://{real}/metrics")
        finally:
            server.shutdown()
