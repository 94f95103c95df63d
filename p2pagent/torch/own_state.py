"""DIR/NAME/own_state.safetensors: what only this site has, and a restart would otherwise lose.

That is the optimizers' state, the tensors that are private or outside the state, and the curves.
A tensor's key is `model/NAME`, or `optimizer/PLACE/KEY/NAME` with a place such as `0-Adam`.
The rest is JSON in the metadata.
"""

import json
from pathlib import Path
from typing import NamedTuple

import safetensors
import torch

from p2pagent.files import drafting
from p2pagent.learning.curves import Points
from p2pagent.torch.optimizers import SavedState
from p2pagent.torch.weights import save_tensors

FILE_NAME = "own_state.safetensors"
FORMAT_VERSION = 1


class OwnState(NamedTuple):
    tensors: dict[str, torch.Tensor]
    optimizers: SavedState
    curves: dict[str, Points]

    def write(self, path: Path) -> None:
        """Raises OSError."""
        tensors = {f"model/{name}": each for name, each in self.tensors.items()}
        numbers: dict[str, object] = {}
        for (place, name), state in self.optimizers.items():
            values = {f"optimizer/{place}/{key}/{name}": each for key, each in state.items()}
            dense = {k: v for k, v in values.items() if getattr(v, "layout", None) == torch.strided}
            plain = {k: v for k, v in values.items() if isinstance(v, int | float | None)}
            if len(dense) + len(plain) == len(values):  # A part of a state would be of no use.
                tensors |= dense
                numbers |= plain
        header = {"version": FORMAT_VERSION, "numbers": numbers, "curves": self.curves}
        with drafting(path) as draft:
            save_tensors(tensors, draft, {"p2pagent": json.dumps(header)})

    @classmethod
    def read(cls, path: Path) -> "OwnState":
        """Raises ValueError, whose message continues "the file ..."."""
        try:
            with safetensors.safe_open(path, "pt") as file:
                header = json.loads(file.metadata()["p2pagent"])
                if (version := header["version"]) == FORMAT_VERSION:
                    tensors = {key: file.get_tensor(key).clone() for key in file.keys()}  # noqa: SIM118
                    return cls._of(tensors | header["numbers"], header["curves"])
        except Exception:  # safetensors and json each have several ways to refuse damaged bytes.
            raise ValueError("is damaged, or cannot be read") from None
        raise ValueError(f"has version {version}, which this program cannot read")

    @classmethod
    def _of(cls, values: dict[str, torch.Tensor], curves: dict[str, Points]) -> "OwnState":
        points = {name: [(int(x), float(y)) for x, y in each] for name, each in curves.items()}
        state = cls({}, {}, points)
        for key, each in values.items():
            if key.startswith("model/"):
                state.tensors[key.removeprefix("model/")] = each
            else:
                _, place, field, name = key.split("/", 3)
                state.optimizers.setdefault((place, name), {})[field] = each
        return state
