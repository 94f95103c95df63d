"""A PyTorch model and its optimizers, as the flat float32 vectors of local SGD."""

import contextlib
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path

import numpy as np
import safetensors.torch
import torch

from p2pagent.arrays import Floats, Singles
from p2pagent.learning.models.layout import State
from p2pagent.torch.optimizers import Optimizers
from p2pagent.torch.tensors import LARGEST_VALUE, ModelTensors, rebuilt


class TorchWeights:
    """An `ExternalModel`. It writes through `.data`, so that a pending backward pass still works.

    A tensor of 16 bits keeps what it cannot hold of its float32 value in a remainder. Otherwise
    small moves would be lost, and the rounding would count as the site's own change.
    """

    def __init__(self, tensors: ModelTensors, optimizers: Optimizers) -> None:
        self.tensors, self.optimizers = tensors, optimizers
        self.layout = tensors.catalog.part(tensors.roles)
        self.has_changed = self.has_new_moments = False  # for whoever resets them
        self._remainders: dict[str, torch.Tensor] = {}

    def _beside(
        self, flat: Singles, *, trained: bool
    ) -> Iterator[tuple[str, torch.Tensor, torch.Tensor]]:
        """Each trained tensor or each buffer: its name, itself, and its view of `flat`."""
        specs = [spec for spec in self.layout.tensors if spec.is_trained == trained]
        parts = torch.from_numpy(flat).split([spec.size for spec in specs]) if specs else ()
        named = self.tensors.named() if specs else {}
        for spec, part in zip(specs, parts, strict=True):
            if trained and named[spec.name].shape != spec.shape:
                raise rebuilt(spec.name)
            yield spec.name, named[spec.name], part.view(spec.shape)

    def _read(self, name: str, tensor: torch.Tensor, into: torch.Tensor) -> torch.Tensor:
        into.copy_(tensor.data)
        return into.add_(self._remainders[name]) if name in self._remainders else into

    def _write(self, name: str, tensor: torch.Tensor, values: torch.Tensor) -> None:
        tensor.data.copy_(values)
        if tensor.dtype == torch.float32:
            self._remainders.pop(name, None)
        else:
            self._remainders[name] = values - tensor.data.to(values)

    def trained(self) -> Singles:
        flat = np.empty(self.layout.trained_size, np.float32)
        for each in self._beside(flat, trained=True):
            self._read(*each)
        return flat

    def buffers(self) -> Singles:
        flat = np.zeros(self.layout.size - self.layout.trained_size, np.float32)
        for name, tensor, values in self._beside(flat, trained=False):
            if (
                tensor.shape != values.shape
                or (values.copy_(tensor.data).abs() > LARGEST_VALUE).any()
            ):
                self.tensors.irregular.add(name)
                values.zero_()
        return flat

    def write(self, state: State) -> None:
        if state.layout.roles != self.layout.roles:
            self.layout = state.layout
            self.tensors.adopt(state.layout)
        for each in self._beside(state.trained, trained=True):
            self._write(*each)
        buffers = self._beside(state.buffers, trained=False) if len(state.buffers) else ()
        for name, tensor, values in buffers:
            if tensor.shape == values.shape and name not in self.tensors.irregular:
                tensor.data.copy_(_like(tensor, values))
        self._moved()

    def shift(self, source: Singles, target: Singles) -> None:
        pairs = zip(*(self._beside(each, trained=True) for each in (source, target)), strict=True)
        for (name, tensor, old), (*_, new) in pairs:
            if tensor.dtype == torch.float32:
                tensor.data.sub_(old.to(tensor.device)).add_(new.to(tensor.device))
            else:
                own = self._read(name, tensor, torch.empty_like(old))
                self._write(name, tensor, own.sub_(old).add_(new))
        self._moved()

    def _moved(self) -> None:
        self.has_changed = True
        self.optimizers.forget_curvature()

    def moments(self) -> Singles | None:
        if not (own := self.optimizers.moments()):
            return None
        flat = np.zeros(self.layout.trained_size, np.float32)
        for _, tensor, values in self._beside(flat, trained=True):
            if id(tensor) in own:
                own[id(tensor)].read(values)
        return flat

    def set_moments(self, moments: Singles, least_share: float) -> None:
        own, self.has_new_moments = self.optimizers.moments(), True
        for _, tensor, values in self._beside(moments, trained=True):
            if id(tensor) in own:
                own[id(tensor)].write(values, least_share)

    def learning_rate(self) -> float:
        return self.optimizers.learning_rate()

    def momentum(self) -> float:
        return self.optimizers.momentum()

    def calling(self, after_step: Callable[[], None]) -> contextlib.AbstractContextManager[None]:
        return self.optimizers.calling(after_step)

    @contextlib.contextmanager
    def holding(self, state: State) -> Iterator[None]:
        """Meanwhile, the model has this state."""
        layout, remainders = self.layout, dict(self._remainders)
        named = self.tensors.named()
        own = {
            spec.name: named[spec.name].data.to("cpu", copy=True) for spec in state.layout.tensors
        }
        self.layout = state.layout
        try:
            self.write(state)
            yield
        finally:
            self.layout, self._remainders = layout, remainders
            for name, tensor in self.tensors.named().items():
                if name in own and tensor.shape == own[name].shape:
                    tensor.data.copy_(own[name])

    def _final(self, state: State, exact: Mapping[int, Floats]) -> dict[str, torch.Tensor]:
        """The tensors that the run has settled, each of its own type."""
        named, specs = self.tensors.named(), {spec.name: spec for spec in state.layout.tensors}
        values = {
            name: torch.from_numpy(part).view(specs[name].shape)
            for name, part in state.named().items()
            if name not in self.tensors.irregular and named[name].shape == specs[name].shape
        }
        for at, doubles in exact.items():
            values[self.tensors.catalog.tensors[at].name] = torch.from_numpy(doubles)
        return {name: _like(named[name], each) for name, each in values.items()}

    def end_with(self, state: State, exact: Mapping[int, Floats]) -> None:
        self.layout, named = state.layout, self.tensors.named()
        for name, values in self._final(state, exact).items():
            overwrite(named[name], values)

    def save(self, state: State, exact: Mapping[int, Floats], path: Path) -> None:
        """Under every name, so that `load_state_dict` takes it as it is."""
        final = self._final(state, exact)
        first = {id(t): n for n, t in self.tensors.named().items()}
        every = self.tensors.by_every_name().items()
        save_tensors({name: final.get(first[id(each)], each) for name, each in every}, path)


def _like(tensor: torch.Tensor, values: torch.Tensor) -> torch.Tensor:
    if tensor.is_complex():
        return torch.view_as_complex(values).to(tensor.dtype)
    return (values if tensor.is_floating_point() else values.round()).to(tensor.dtype)


def overwrite(tensor: torch.Tensor, values: torch.Tensor) -> None:
    if tensor.shape == values.shape:
        tensor.data.copy_(values)
    else:
        tensor.data = values.to(tensor, copy=True)


def save_tensors(
    tensors: Mapping[str, torch.Tensor], path: Path, metadata: dict[str, str] | None = None
) -> None:
    """Copies only those that share their memory, which safetensors refuses. Raises OSError."""
    apart, seen = {}, set()
    for name, each in tensors.items():
        values = each.detach().cpu().contiguous()
        memory = values.untyped_storage().data_ptr()
        apart[name] = values.clone() if memory in seen else values
        seen.add(memory)
    try:
        safetensors.torch.save_file(apart, path, metadata)
    except safetensors.SafetensorError as error:
        raise OSError(0, str(error)) from None
