"""What is the same in every agent's container, on either platform."""

from collections.abc import Iterable
from pathlib import PurePosixPath

USER_ID = 10001  # The Dockerfile's user, and its group.
PORT = 7100
INPUTS = PurePosixPath("/network")
RESULTS = PurePosixPath("/results")
STATES = PurePosixPath("/states")  # Under Compose: the volume of agent_states.py.


def agent_arguments(network_file: PurePosixPath, name: str, metrics: int | None) -> list[str]:
    arguments = ["agent", str(INPUTS / network_file), name, "--out", str(RESULTS)]
    return [*arguments, "--metrics", metrics_address(metrics)] if metrics else arguments


def metrics_address(port: int) -> str:
    """On every interface, as nothing outside a container reaches its loopback."""
    return f"0.0.0.0:{port}"


def literal(words: Iterable[object]) -> list[str]:
    """Compose expands $NAME in every value, and Kubernetes $(NAME) in commands and variables."""
    return [str(word).replace("$", "$$") for word in words]
