"""The counts of what links have carried, as a result stores them."""

from collections.abc import Mapping
from typing import Literal

from pydantic import BaseModel, ConfigDict

ByteSource = Literal["kernel", "estimate", "simulated"]


class Record(BaseModel):
    """A part of a result."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False, defer_build=True)


class Traffic(Record):
    messages: int = 0
    payload_bytes: int = 0
    ip_bytes: int = 0

    def __add__(self, other: "Traffic") -> "Traffic":
        return Traffic(
            messages=self.messages + other.messages,
            payload_bytes=self.payload_bytes + other.payload_bytes,
            ip_bytes=self.ip_bytes + other.ip_bytes,
        )

    def __sub__(self, other: "Traffic") -> "Traffic":
        return Traffic(**{key: count - getattr(other, key) for key, count in self})


class LinkTraffic(Record):
    sent: Traffic
    received: Traffic


class Wire(LinkTraffic):
    """An agent's traffic, in total and by neighbor."""

    links: dict[str, LinkTraffic]
    source: ByteSource

    def since(self, earlier: "Wire | None") -> "Wire":
        if earlier is None:
            return self
        links = {
            name: LinkTraffic(sent=link.sent - old.sent, received=link.received - old.received)
            for name, link in self.links.items()
            for old in [earlier.links[name]]
        }
        return self.summing(links, self.source)

    @classmethod
    def summing(cls, links: Mapping[str, LinkTraffic], source: ByteSource) -> "Wire":
        return cls(
            sent=sum((link.sent for link in links.values()), Traffic()),
            received=sum((link.received for link in links.values()), Traffic()),
            links=dict(links),
            source=source,
        )
