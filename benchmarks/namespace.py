"""Run programs in a fresh network namespace, whose only interface is loopback.

Nothing can leave it, and its counter holds the programs' bytes and no others.
"""

import fcntl
import json
import os
import signal
import socket
import struct
import subprocess
import sys
import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass
from pathlib import Path

from benchmarks.errors import BenchmarkError
from benchmarks.peers.kernel import loopback_bytes

Command = Sequence[str | Path]

_UNSHARE = ("unshare", "--user", "--map-root-user", "--net")
_VARIABLES = {
    "PYTHONPATH": str(Path(__file__).resolve().parent.parent),
    "OPENBLAS_NUM_THREADS": "1",
    "OMP_NUM_THREADS": "1",
    "FLWR_TELEMETRY_ENABLED": "0",
    "FLWR_DISABLE_UPDATE_CHECK": "1",
    "no_proxy": "127.0.0.1",
}
_SIOCSIFFLAGS, _IFF_UP = 0x8914, 1


@dataclass(frozen=True)
class Launch:
    launched_at: float  # on the wall clock, like a file's time
    exited_at: float
    loopback_bytes: int


def run_isolated(
    commands: Sequence[Command],
    folder: Path,
    variables: Mapping[str, str] | None = None,
    timeout_seconds: float = 300,
) -> Launch:
    """Start all the commands at once, and wait for all. Their output goes to `folder`/log."""
    log, report = folder / "log", folder / "launch.json"
    inner: Command = [sys.executable, "-m", __name__, report, json.dumps(commands, default=str)]
    environment = {**os.environ, **(variables or {}), **_VARIABLES}
    problem = _supervise([*_UNSHARE, *inner], environment, log, timeout_seconds)
    if problem:
        ending = "\n".join(log.read_text(errors="replace").splitlines()[-15:])
        raise BenchmarkError(f"{problem}\n{ending}".strip())
    return Launch(**json.loads(report.read_bytes()))


def require_namespaces() -> None:
    with suppress(OSError):
        if subprocess.run([*_UNSHARE, "true"], capture_output=True).returncode == 0:
            return
    raise BenchmarkError(
        f"`{' '.join(_UNSHARE)} true` fails here; the benchmarks need Linux, "
        "with util-linux installed and user namespaces allowed"
    )


def _supervise(
    command: Command, environment: Mapping[str, str], log: Path, timeout_seconds: float
) -> str | None:
    """Say what went wrong, if anything. No process outlives this call."""
    with log.open("wb") as output:
        process = subprocess.Popen(
            command,
            env=environment,
            stdin=subprocess.DEVNULL,
            stdout=output,
            stderr=output,
            start_new_session=True,
        )
    try:
        code = process.wait(timeout_seconds)
    except subprocess.TimeoutExpired:
        return f"still running after {timeout_seconds:g} s"
    finally:
        # Not SIGKILL: mpirun and `p2pagent run` pass this on to children in other groups.
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGTERM)
        process.wait()
    return f"exit code {code}" if code else None


def _run_inside(report: Path, commands: Sequence[Command]) -> int:
    with socket.socket() as handle:
        fcntl.ioctl(handle, _SIOCSIFFLAGS, struct.pack("16sH22x", b"lo", _IFF_UP))
    launched_at = time.time()
    processes = [subprocess.Popen(command) for command in commands]
    for _ in processes:
        if code := os.waitstatus_to_exitcode(os.wait()[1]):
            return code
    report.write_text(json.dumps(asdict(Launch(launched_at, time.time(), loopback_bytes()))))
    return 0


if __name__ == "__main__":
    sys.exit(_run_inside(Path(sys.argv[1]), json.loads(sys.argv[2])))
