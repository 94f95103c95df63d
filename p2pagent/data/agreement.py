"""Whether the agents' tables have the same columns, where one process starts them all."""

from collections.abc import Mapping

from p2pagent.config import Network
from p2pagent.config.checks import listed
from p2pagent.data.table import name_key
from p2pagent.errors import InputError


def check_features(network: Network, features: Mapping[str, tuple[str, ...]]) -> None:
    def source(name: str) -> str:
        return str(network.agents[name].data or f"the data of {name}")

    first, *others = features
    for other in others:
        for has, lacks in ((first, other), (other, first)):
            known = {name_key(feature) for feature in features[lacks]}
            if absent := [repr(each) for each in features[has] if name_key(each) not in known]:
                raise InputError(
                    f"{source(lacks)}: has no column {listed(absent)}, which {source(has)} has; "
                    "add or rename it, or leave it out with data.ignore"
                )
