"""What is the same in every agent's container, on either platform."""

from pathlib import PurePosixPath

USER_ID = 10001  # The Dockerfile's user, and its group.
PORT = 7100
INPUTS = PurePosixPath("/network")
RESULTS = PurePosixPath("/results")


def agent_arguments(network_file: PurePosixPath, name: str) -> list[str]:
    return ["agent", str(INPUTS / network_file), name, "--out", str(RESULTS)]
