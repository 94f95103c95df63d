"""The network file: its schema, its graph, and how it is read."""

from p2pagent.config.address import Address
from p2pagent.config.data_settings import CodingSettings, DataSettings
from p2pagent.config.graph import Graph
from p2pagent.config.loading import REFERENCE, load_network, parse_network
from p2pagent.config.network import Network
from p2pagent.config.schema import (
    AgentSettings,
    LinkSettings,
    LocalSgdSettings,
    ModelSettings,
    QuantizationSettings,
    RoundsSettings,
    TrainingSettings,
)
from p2pagent.config.section import Label

__all__ = [
    "REFERENCE",
    "Address",
    "AgentSettings",
    "CodingSettings",
    "DataSettings",
    "Graph",
    "Label",
    "LinkSettings",
    "LocalSgdSettings",
    "ModelSettings",
    "Network",
    "QuantizationSettings",
    "RoundsSettings",
    "TrainingSettings",
    "load_network",
    "parse_network",
]
