"""The first service under Compose: `python -m p2pagent.deploy.prepare NETWORK NAME...`.

Docker creates a missing bind mount as root, and a Compose file cannot know the host user's id.
This runs as root, once and without a network, so that no agent has to.
"""

import contextlib
import os
import sys
from collections.abc import Sequence
from pathlib import Path

from p2pagent.config import load_network
from p2pagent.deploy import agent_states
from p2pagent.deploy.container import RESULTS, STATES, USER_ID
from p2pagent.deploy.hosts import host_names
from p2pagent.errors import InputError
from p2pagent.files import set_aside
from p2pagent.runtime.checkpoint import FILE_NAME, UnusableCheckpointError, read_checkpoint


def prepare(network_file: Path, names: Sequence[str], results: Path, states: Path) -> None:
    """Makes each container's result folder and state, and sets a finished run aside."""
    network = load_network(network_file)
    folders = [results / name for name in names]
    hosts = host_names(list(network.agents))
    agent_states.reset(states, [host for name, host in hosts.items() if name in names])
    of_analyses = [results / each / name for each in network.analyses for name in ["", *names]]
    _share(results, [*folders, *of_analyses], host_user=network_file.stat())
    _retire_finished_run([folder / FILE_NAME for folder in folders], network.relays)


def _share(results: Path, folders: Sequence[Path], host_user: os.stat_result) -> None:
    """The host user owns the folders, and so can delete all in them. The agents' group writes."""
    for folder in folders:
        folder.mkdir(exist_ok=True)
    with contextlib.suppress(OSError):  # Some file systems have no owners, and let everyone write.
        if results.stat().st_uid == 0:
            os.chown(results, host_user.st_uid, host_user.st_gid)
        for folder in folders:
            os.chown(folder, results.stat().st_uid, USER_ID)
            folder.chmod(0o775)


def _retire_finished_run(checkpoints: Sequence[Path], relays: Sequence[str]) -> None:
    """As with `p2pagent run`: an interrupted run resumes, and a finished one starts afresh."""
    try:
        found = {path: each for path in checkpoints if (each := read_checkpoint(path, problem={}))}
    except UnusableCheckpointError:  # Its agent will say so.
        return
    of_sites = [each for path, each in found.items() if path.parent.name not in relays]
    if of_sites and all(checkpoint.finished for checkpoint in of_sites):
        for path in found:
            set_aside(path)
        print("The last run finished, so this one starts afresh.")


if __name__ == "__main__":
    try:
        prepare(Path(sys.argv[1]), sys.argv[2:], Path(RESULTS), Path(STATES))
    except (InputError, OSError) as error:
        print(f"p2pagent: {error}", file=sys.stderr)
        sys.exit(2)
