"""The simulated driver: a virtual clock and faulty links."""

from p2pagent.simulation.conditions import Clog, Conditions, Crash, Cut, Pause, draw_faults
from p2pagent.simulation.training import Simulation, simulate
from p2pagent.simulation.world import World

__all__ = [
    "Clog",
    "Conditions",
    "Crash",
    "Cut",
    "Pause",
    "Simulation",
    "World",
    "draw_faults",
    "simulate",
]
