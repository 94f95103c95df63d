"""The agent as a pure state machine."""

from p2pagent.agent.agent import Agent
from p2pagent.agent.snapshot import Snapshot

__all__ = ["Agent", "Snapshot"]
