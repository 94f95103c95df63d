"""One function for each table and figure, in the paper's order."""

from collections.abc import Callable

from p2pagent.paper.experiments import averaging, comparison, traffic, variations
from p2pagent.paper.finding import Finding

EXPERIMENTS: dict[str, Callable[[], Finding]] = {
    "coordination": averaging.coordination,
    "penalty": averaging.penalty,
    "quantizers": averaging.quantizers,
    "faults": averaging.faults,
    "trajectories": comparison.trajectories,
    "comparison": comparison.comparison,
    "draws": comparison.draws,
    "batch": variations.batch,
    "activation": variations.activation,
    "zooming": variations.zooming,
    "bytes": traffic.error_against_bytes,
}
