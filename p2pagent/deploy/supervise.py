"""An agent's entry point under Compose: `python -m p2pagent.deploy.supervise FILE FOLDER COMMAND`.

It runs the command, and records the ending in the agent's state file. FOLDER has the agent's
results. As under `p2pagent run`, an agent that cannot start stops the others, which would otherwise
wait for all of `links.startup_seconds`.
"""

import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

from p2pagent.deploy import agent_states as states


def supervise(state_file: Path, folder: Path, command: list[str]) -> int:
    is_agent = command[0] != "p2pagent" or command[1:2] == ["agent"]  # `compose run` takes any.
    if not is_agent or (state := states.claim(state_file)) is None:
        os.execvp(command[0], command)
    # By name, as importing the package's constants would double the container's memory.
    status, result = folder / "status.json", folder / "result.json"
    of_analyses = [each / result.name for each in folder.parent.glob(f"*/{folder.name}")]
    earlier = {path: _content(path) for path in (status, result, *of_analyses)}
    process = subprocess.Popen(command)
    is_stopped = has_started = has_linked = False

    def stop(number: int, frame: object = None) -> None:
        nonlocal is_stopped
        is_stopped = True
        process.send_signal(number)

    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, stop)
    stop_at = time.monotonic() + states.RESTART_SECONDS
    code = None
    while code is None:
        time.sleep(states.POLL_SECONDS)
        code = process.poll()
        if not has_linked and (content := _content(status)) not in (b"", earlier[status]):
            has_started = True
            has_linked = any(
                link["state"] == "up" for link in json.loads(content)["links"].values()
            )
        others = states.read_states(state_file.parent, but=state_file.name)
        if not (failed := [service for service in others if others[service] == states.FAILED]):
            stop_at = time.monotonic() + states.RESTART_SECONDS
        elif time.monotonic() > stop_at and code is None and not is_stopped:
            print(f"p2pagent: stopping, because {failed[0]} failed at the start", file=sys.stderr)
            stop(signal.SIGTERM)
    has_started |= _content(result) not in (b"", earlier[result])
    took_part = has_started and code != 2 and (has_linked or code in (0, 3))
    if of_analyses:  # One that fails, or all that are kept, do not mean that it could not start.
        took_part |= code == 0 or any(_content(p) not in (b"", earlier[p]) for p in of_analyses)
    with state:
        state.write(states.STOPPED if is_stopped else states.ENDED if took_part else states.FAILED)
    return code if code >= 0 else 128 - code


def _content(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except OSError:
        return b""


if __name__ == "__main__":
    sys.exit(supervise(Path(sys.argv[1]), Path(sys.argv[2]), sys.argv[3:]))
