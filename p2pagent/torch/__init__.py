"""Train any PyTorch model across sites. docs/guides/pytorch.md explains `join`.

Only this package and the callbacks for frameworks import torch.
"""

import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

try:
    import safetensors.torch  # noqa: F401
    import torch
except ModuleNotFoundError as error:
    if error.name not in ("safetensors", "torch"):  # The extra is there, but broken.
        raise
    raise ModuleNotFoundError(
        f"p2pagent.torch needs the torch extra, and {error.name} is not installed; in p2pagent's "
        "folder, run pip install -e '.[torch]'",
        name=error.name,
    ) from None

from p2pagent.api.inputs import AnyPath, NetworkSource, load_network
from p2pagent.errors import InputError
from p2pagent.runtime import environment
from p2pagent.runtime.session import reporting_bad_input
from p2pagent.torch.optimizers import Optimizers, inner_optimizers, parameters_of
from p2pagent.torch.ranks import FirstRank, OtherRank, Ranks
from p2pagent.torch.session import TorchSession, scoring
from p2pagent.torch.tensors import ModelTensors
from p2pagent.torch.weights import TorchWeights

__all__ = ["join"]


def join(
    model: torch.nn.Module,
    optimizer: torch.optim.Optimizer | Sequence[torch.optim.Optimizer],
    *,
    network: NetworkSource | None = None,
    name: str | None = None,
    out: AnyPath | None = None,
    fresh: bool = False,
    weight: float = 1.0,
    private: Sequence[str] = (),
    validate: Callable[[Any], Any] | None = None,
    patience: int | None = None,
) -> TorchSession | OtherRank:
    """This site's agent, for a `with` block around the training loop.

    After the block, every site has the very same `state_dict`, and the agent has a `result`.
    The defaults are P2PAGENT_NETWORK, P2PAGENT_NAME, and P2PAGENT_OUT or else `results`.

    `weight` is this site's share, in any unit that all sites use, such as its count of rows.
    `private` has patterns for the names of tensors that stay at the site, such as "head.*".
    `validate` takes the model and returns a number, of which lower is better. After `patience`
    validations without a gain, `should_stop` turns true, and the run ends on the best model.
    """
    with reporting_bad_input():
        network = network or os.environ.get(environment.NETWORK)
        name = name or os.environ.get(environment.NAME)
        if network is None or name is None:
            raise InputError(
                "this program does not know which agent it is; start it with `p2pagent run "
                f"NETWORK -- COMMAND`, or set {environment.NETWORK} and {environment.NAME}"
            )
        if validate is not None and not callable(validate):
            raise InputError("validate: give a function that takes the model, and returns a number")
        optimizers = inner_optimizers(optimizer)
        stepped = [each for one in optimizers for each in parameters_of(one)]
        tensors = ModelTensors(
            model, stepped, [private] if isinstance(private, str) else private or ()
        )
        weights = TorchWeights(tensors, Optimizers(tensors, optimizers))
        folder = Path(out or os.environ.get(environment.OUT) or "results")
        arguments = weights, load_network(network), name, folder
        options: dict[str, Any] = {"fresh": fresh, "weight": weight, "patience": patience}
        options["score"] = validate and scoring(weights, validate)
        if (ranks := Ranks.of(name)) is None:
            return TorchSession(*arguments, **options)
        first = FirstRank(ranks, *arguments, **options)  # Each rank checks its arguments.
        return first if ranks.is_first else OtherRank(ranks, weights, name)
