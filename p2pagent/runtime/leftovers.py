"""Results that another network left in an output folder."""

import logging
from collections.abc import Mapping
from pathlib import Path

from p2pagent.agent.interface import Event
from p2pagent.config import Network
from p2pagent.errors import InputError
from p2pagent.results import Result, write_result
from p2pagent.results.storage import FILE_NAME, read_result
from p2pagent.runtime.checkpoint import set_aside


def set_aside_leftovers(out: Path, network: Network) -> list[tuple[str, Event]]:
    """Rename the results of agents that `network` lacks, and return a warning for each."""
    return [
        (
            path.parent.name,
            Event("left_over", f"is not in this network; {_move(path)}", warning=True),
        )
        for path in sorted(out.glob(f"*/{FILE_NAME}"))
        if path.parent.name not in network.agents
    ]


def replace_results(out: Path, network: Network, results: Mapping[str, Result]) -> None:
    """Store a whole run at once, as a simulation does."""
    for name, event in set_aside_leftovers(out, network):
        logging.getLogger("p2pagent").warning("%s: %s", name, event.text)
    for result in results.values():
        write_result(out, result)


def _move(path: Path) -> str:
    try:
        read_result(path)
        return f"{path} is left over from another run, and set aside as {set_aside(path).name}"
    except InputError:  # Another program's file is not ours to move.
        return f"{path} is no result that p2pagent can read; move it away"
    except OSError as error:
        return f"{path} is left over, and cannot be renamed ({error.strerror}); move it away"
