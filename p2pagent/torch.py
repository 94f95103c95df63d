"""Train any PyTorch model across sites. docs/guides/pytorch.md explains `join`.

This is the only module that imports torch.
"""

import contextlib
import hashlib
import math
import os
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

try:
    import safetensors.torch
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
from p2pagent.arrays import Singles
from p2pagent.errors import InputError
from p2pagent.jobs.local_sgd.tensors import LARGEST_SINGLE
from p2pagent.learning.models.layout import Layout, TensorSpec
from p2pagent.runtime import environment
from p2pagent.runtime.session import Session, reporting_bad_input

__all__ = ["join"]

# Where optimizers keep the second moments by which they divide a gradient.
_MOMENTS = ("max_exp_avg_sq", "exp_avg_sq", "square_avg", "sum")


def join(
    model: torch.nn.Module,
    optimizer: torch.optim.Optimizer,
    *,
    network: NetworkSource | None = None,
    name: str | None = None,
    out: AnyPath | None = None,
    fresh: bool = False,
    weight: float = 1.0,
) -> Session:
    """This site's agent, for a `with` block around the training loop.

    After the block, every site has the very same `state_dict`, and the agent has a `result`.
    The defaults are P2PAGENT_NETWORK, P2PAGENT_NAME, and P2PAGENT_OUT or else `results`.
    `weight` is this site's share, in any unit that all sites use, such as its count of rows.
    """
    with reporting_bad_input():
        network = network or os.environ.get(environment.NETWORK)
        name = name or os.environ.get(environment.NAME)
        if network is None or name is None:
            raise InputError(
                "this program does not know which agent it is; start it with `p2pagent run "
                f"NETWORK -- COMMAND`, or set {environment.NETWORK} and {environment.NAME}"
            )
        folder = Path(out or os.environ.get(environment.OUT) or "results")
        weights = _TorchWeights(model, optimizer)
        return Session(weights, load_network(network), name, folder, fresh=fresh, weight=weight)


class _TorchWeights:
    """An `ExternalModel`. Tied tensors count once, under their first name."""

    def __init__(self, model: torch.nn.Module, optimizer: torch.optim.Optimizer) -> None:
        self._model, self._optimizer = model, optimizer
        tensors = self._tensors()
        stepped = {id(each) for group in optimizer.param_groups for each in group["params"]}
        if stepped - set(map(id, tensors.values())):
            raise InputError(
                "the optimizer has a parameter that the model lacks; put all of them in one "
                "torch.nn.Module, such as a ModuleList, and join that"
            )
        self.layout = Layout.of([_spec(name, each, stepped) for name, each in tensors.items()])
        if not self.layout.trained_size:
            raise InputError("the model has no parameter to train; unfreeze one")
        specs = self.layout.tensors
        self._trained = [tensors[spec.name] for spec in specs if spec.is_trained]
        self._constants = {s.name: tensors[s.name].detach().clone() for s in specs if s.constant}

    def _tensors(self) -> dict[str, torch.Tensor]:
        """Looked up each time, as a module may replace a buffer."""
        named: dict[int, tuple[str, torch.Tensor]] = {}
        for name, each in self._model.state_dict(keep_vars=True).items():
            if isinstance(each, torch.Tensor):
                named.setdefault(id(each), (name, each))
        return dict(named.values())

    def _split(self, flat: Singles, *, trained: bool) -> Iterator[tuple[str, torch.Tensor]]:
        """Views of the trained tensors, or of the buffers."""
        specs = [s for s in self.layout.tensors if s.is_trained == trained and not s.constant]
        parts = torch.from_numpy(flat).split([spec.size for spec in specs]) if specs else ()
        return ((spec.name, part.view(spec.shape)) for spec, part in zip(specs, parts, strict=True))

    def _beside_trained(self, flat: Singles) -> Iterator[tuple[torch.Tensor, torch.Tensor]]:
        """Each trained tensor, and its view of `flat`."""
        parts = torch.from_numpy(flat).split([w.numel() for w in self._trained])
        return ((w, part.view(w.shape)) for w, part in zip(self._trained, parts, strict=True))

    def _restored(self, trained: Singles, buffers: Singles) -> dict[str, torch.Tensor]:
        tensors, restored = self._tensors(), dict(self._constants)
        restored.update(self._split(trained, trained=True))
        for name, values in self._split(buffers, trained=False):
            own = tensors[name]
            restored[name] = (values if own.is_floating_point() else values.round()).to(own.dtype)
        return restored

    @torch.no_grad()
    def trained(self) -> Singles:
        flat = np.empty(self.layout.trained_size, np.float32)
        for w, values in self._beside_trained(flat):
            values.copy_(w)
        return flat

    @torch.no_grad()
    def buffers(self) -> Singles:
        flat = np.empty(self.layout.size - self.layout.trained_size, np.float32)
        tensors = self._tensors() if len(flat) else {}
        for name, values in self._split(flat, trained=False):
            values.copy_(tensors[name])
        return flat

    @torch.no_grad()
    def write(self, trained: Singles, buffers: Singles) -> None:
        tensors = self._tensors()
        for name, values in self._restored(trained, buffers).items():
            tensors[name].copy_(values)
        self._forget_curvature()

    @torch.no_grad()
    def shift(self, source: Singles, target: Singles) -> None:
        pairs = zip(self._beside_trained(source), self._beside_trained(target), strict=True)
        for (w, old), (_, new) in pairs:
            w.sub_(old.to(w.device)).add_(new.to(w.device))
        self._forget_curvature()

    def _forget_curvature(self) -> None:
        """L-BFGS would put the gradient's change down to its own step."""
        if isinstance(self._optimizer, torch.optim.LBFGS):
            self._optimizer.state.clear()

    def _moments(self) -> dict[int, tuple[torch.Tensor, float]]:
        """By the id of its parameter: each second moment, and how much of it has built up."""
        found = {}
        for group in self._optimizer.param_groups:
            for w in group["params"]:
                state = self._optimizer.state.get(w, {})
                key = next((key for key in _MOMENTS if key in state), None)
                if key and "acc_delta" not in state:  # Adadelta's two averages cancel.
                    memory = group["betas"][1] if "betas" in group else 0.0
                    found[id(w)] = state[key], 1 - float(memory ** state.get("step", math.inf))
        return {key: each for key, each in found.items() if each[1]}

    @torch.no_grad()
    def moments(self) -> Singles | None:
        if not (own := self._moments()):
            return None
        flat = np.zeros(self.layout.trained_size, np.float32)
        for w, values in self._beside_trained(flat):
            if id(w) in own:
                values.copy_(own[id(w)][0]).div_(own[id(w)][1])
        return flat

    @torch.no_grad()
    def set_moments(self, moments: Singles, least_share: float) -> None:
        own = self._moments()
        for w, values in self._beside_trained(moments):
            if id(w) in own:
                moment, built_up = own[id(w)]
                moment.mul_(least_share / built_up).clamp_(min=values.to(w.device)).mul_(built_up)

    def learning_rate(self) -> float:
        return max(float(group.get("lr") or 0.0) for group in self._optimizer.param_groups)

    def momentum(self) -> float:
        groups = self._optimizer.param_groups
        return max(float(each.get("betas", [each.get("momentum") or 0.0])[0]) for each in groups)

    @contextlib.contextmanager
    def calling(self, after_step: Callable[[], None]) -> Iterator[None]:
        with self._optimizer.register_step_post_hook(lambda *_: after_step()):
            yield

    def serialized(self, state: Singles) -> bytes:
        """Under every name, so that `load_state_dict` takes it as it is."""
        restored = self._restored(*np.split(state, [self.layout.trained_size]))
        tensors = self._tensors()
        first_names = {id(each): name for name, each in tensors.items()}
        named = self._model.state_dict(keep_vars=True).items()
        return safetensors.torch.save(
            {
                name: restored[first_names[id(each)]]
                .cpu()
                .clone(memory_format=torch.contiguous_format)
                for name, each in named
                if id(each) in first_names
            }
        )


def _spec(name: str, tensor: torch.Tensor, stepped: set[int]) -> TensorSpec:
    if isinstance(tensor, torch.nn.UninitializedParameter | torch.nn.UninitializedBuffer):
        raise InputError(f"{name} is lazy, and has no shape yet; run the model once before `join`")
    values, is_trained = tensor.detach(), tensor.requires_grad and id(tensor) in stepped
    if is_trained and values.dtype != torch.float32:
        raise InputError(f"{name} is {values.dtype}; train in float32, with model.float()")
    singles = None if values.is_complex() else values.float()
    if singles is not None and (singles.abs() < LARGEST_SINGLE / 1e6).all():
        if is_trained or torch.equal(singles.to(values.dtype), values):
            return TensorSpec(name, tuple(values.shape), is_trained)
    elif is_trained:
        raise InputError(f"{name} is not finite; check how the model is initialized")
    content = values.cpu().contiguous().flatten().view(torch.uint8).numpy()
    return TensorSpec(
        name, tuple(values.shape), False, hashlib.sha256(content.data).hexdigest()[:16]
    )
