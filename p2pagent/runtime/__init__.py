"""Agents on real sockets and in real processes.

`run_agent` and `Daemon` run one agent, and `launcher.Launcher` runs all. `drive` runs any machine
over a `Transport`.
"""

from p2pagent.runtime.daemon import Daemon, run_agent
from p2pagent.runtime.loop import drive
from p2pagent.runtime.transport import Transport

__all__ = ["Daemon", "Transport", "drive", "run_agent"]
