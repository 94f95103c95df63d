"""What an agent ends with, in memory and on disk."""

from p2pagent.comm.traffic import LinkTraffic, Traffic, Wire
from p2pagent.results.recorder import Recorder
from p2pagent.results.schema import Result, Sample, Score
from p2pagent.results.storage import read_result, read_results, read_study, write_result

__all__ = [
    "LinkTraffic",
    "Recorder",
    "Result",
    "Sample",
    "Score",
    "Traffic",
    "Wire",
    "read_result",
    "read_results",
    "read_study",
    "write_result",
]
