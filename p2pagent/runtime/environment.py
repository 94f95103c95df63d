"""The environment variables that tell a user's own program which agent it is."""

import json
from collections.abc import Mapping
from dataclasses import dataclass

from p2pagent.comm.transport.addresses import with_addresses
from p2pagent.config import Address, Network
from p2pagent.runtime.launcher import localized

NETWORK, NAME, OUT = "P2PAGENT_NETWORK", "P2PAGENT_NAME", "P2PAGENT_OUT"
DATA = "P2PAGENT_DATA"  # the agent's `data`, for the program to read
METRICS = "P2PAGENT_METRICS"
STOPPED_EXIT_CODE = "P2PAGENT_STOPPED_EXIT_CODE"  # as `agent --stopped-exit-code`
_LAUNCH = "P2PAGENT_LAUNCH"


@dataclass(frozen=True)
class LocalLaunch:
    """What `p2pagent run` has chosen for all of its processes."""

    run: bytes
    addresses: Mapping[str, Address]
    fresh: bool

    def variables(self) -> dict[str, str]:
        addresses = {name: str(address) for name, address in self.addresses.items()}
        return {_LAUNCH: json.dumps([self.run.hex(), addresses, self.fresh])}

    def moved(self, network: Network) -> Network:
        """The network at the launch's addresses, with its own timeouts."""
        moved = with_addresses(localized(network), self.addresses)
        return moved.model_copy(update={"links": network.links})

    @classmethod
    def of(cls, environment: Mapping[str, str]) -> "LocalLaunch | None":
        if _LAUNCH not in environment:
            return None
        run, addresses, fresh = json.loads(environment[_LAUNCH])
        parsed = {name: Address.parse(text) for name, text in addresses.items()}
        return cls(bytes.fromhex(run), parsed, fresh)
