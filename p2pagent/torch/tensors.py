"""A PyTorch model's tensors: their names, and which of them a run shares."""

import fnmatch
import hashlib
import threading
from collections.abc import Iterable, Sequence

import numpy as np
import torch

from p2pagent.arrays import Floats, Singles
from p2pagent.errors import InputError
from p2pagent.jobs.local_sgd.census import HASH_BYTES
from p2pagent.jobs.local_sgd.tensors import LARGEST_SINGLE
from p2pagent.learning.loops import Tensors
from p2pagent.learning.models.layout import Layout, Roles, TensorSpec

LARGEST_VALUE = LARGEST_SINGLE / 1e6

_WRAPPERS = torch.nn.parallel.DistributedDataParallel, torch.nn.DataParallel
_COMPILED = "_orig_mod"
_TRAINABLE = torch.float32, torch.bfloat16, torch.float16


def unwrapped(model: torch.nn.Module) -> torch.nn.Module:
    while isinstance(model, _WRAPPERS) or _COMPILED in model._modules:
        model = model.module if isinstance(model, _WRAPPERS) else getattr(model, _COMPILED)
    return model


def rebuilt(name: str) -> InputError:
    return InputError(
        f"{name} was added, removed or reshaped within the block; build the whole model before "
        "`join`, freeze what trains only later, and merge or convert it after the block"
    )


class _Named(dict[str, torch.Tensor]):
    def __missing__(self, name: str) -> torch.Tensor:
        raise rebuilt(name)


class ModelTensors(Tensors):
    """Tied tensors count once, under their first name. Private ones are not in the catalog."""

    def __init__(
        self, model: torch.nn.Module, stepped: Iterable[torch.Tensor], private: Sequence[str]
    ) -> None:
        self._joined, self.model = model, unwrapped(model)
        self.private = self._matching(private)
        self._places: dict[int, tuple[str, torch.Tensor]] = {}
        trained = {self.name_of(each) for each in stepped if each.requires_grad}
        named = {name: each for name, each in self.named().items() if name not in self.private}
        super().__init__(Layout.of([_spec(n, each, n in trained) for n, each in named.items()]))
        if not self.catalog.trained_size:
            raise InputError("the model has no parameter to train and share; unfreeze one")
        self._at = {spec.name: at for at, spec in enumerate(self.catalog.tensors)}
        self.hashes = {
            at: _hash(named[spec.name])
            for at, spec in enumerate(self.catalog.tensors)
            if isinstance(named[spec.name], torch.nn.Parameter)
            and not (spec.is_trained or spec.constant)
        }
        frozen = sum(1 << at for at in self.hashes)
        self.roles = self.roles._replace(shared=self.roles.shared & ~frozen)
        self.irregular: set[str] = set()  # buffers in the state that have outgrown it
        self._first: dict[str, Singles] = {}
        self._lock = threading.Lock()

    def by_every_name(self) -> dict[str, torch.Tensor]:
        """Looked up each time, as a module may replace a buffer."""
        named = self.model.state_dict(keep_vars=True).items()
        return {
            name.replace(f"{_COMPILED}.", ""): each
            for name, each in named
            if isinstance(each, torch.Tensor)
        }

    def named(self) -> dict[str, torch.Tensor]:
        first: dict[int, tuple[str, torch.Tensor]] = {}
        for name, each in self.by_every_name().items():
            first.setdefault(id(each), (name, each))
        return _Named(first.values())

    def joined_descriptions(self) -> tuple[str, ...]:
        """With the prefixes of any wrappers, as checkpoints have them."""
        backwards = reversed(self._joined.state_dict(keep_vars=True).items())
        names, named = {id(each): name for name, each in backwards}, self.named()
        return tuple(
            str(spec._replace(name=names.get(id(named[spec.name]), spec.name)))
            for spec in self.catalog.tensors
        )

    def _matching(self, patterns: Sequence[str]) -> set[str]:
        every, found = self.by_every_name(), set()
        for pattern in patterns:
            if not (names := [name for name in every if fnmatch.fnmatchcase(name, pattern)]):
                example = f"{next(reversed(every), 'head').rpartition('.')[0]}*"
                raise InputError(
                    f"private: {pattern!r} matches no tensor; write names of the model's "
                    f"state_dict, such as {example!r}"
                )
            found |= {id(every[name]) for name in names}
        return {name for name, each in self.named().items() if id(each) in found}

    def has(self, parameter: torch.Tensor) -> bool:
        return id(parameter) in self._places

    def name_of(self, parameter: torch.Tensor) -> str:
        if not self.has(parameter):
            self._places |= {id(each): (name, each) for name, each in self.named().items()}
        if not self.has(parameter):
            raise InputError(
                f"the optimizer has a parameter of the shape {list(parameter.shape)} that the "
                "model lacks; put all of them in one torch.nn.Module, such as a ModuleList, and "
                "join that"
            )
        return self._places[id(parameter)][0]

    def train(self, parameter: torch.Tensor) -> None:
        """An optimizer is about to step it for the first time."""
        if (name := self.name_of(parameter)) in self.private:
            return
        at = self._at.get(name)
        if at is None or self.catalog.tensors[at].shape != tuple(parameter.shape):
            raise rebuilt(name)
        _spec(name, parameter, is_trained=True)
        if self.catalog.tensors[at].constant:
            raise InputError(f"{name} was not float32 or not finite at `join`; correct that")
        if not self.roles.shared >> at & 1:
            self.first_values(name)
        self.roles = self.roles.join(Roles(1 << at))

    def first_values(self, name: str) -> Singles:
        with self._lock:
            if name not in self._first:
                values = self.named()[name].detach().to("cpu", torch.float32, copy=True)
                self._first[name] = values.flatten().numpy()
            return self._first[name]

    def adopt(self, layout: Layout) -> None:
        """The common model has this layout, and so all its first values."""
        with self._lock:
            self.roles = self.roles.join(Roles(0, layout.roles.shared))
            self._first = {
                n: v for n, v in self._first.items() if not layout.roles.shared >> self._at[n] & 1
            }

    def settle(self) -> None:
        """The loop has ended. What it changed by hand is shared too, as a moving average may be."""
        named, exact = self.named(), {}
        for at, spec in enumerate(self.catalog.tensors):
            tensor = named[spec.name]
            if not self.roles.shared >> at & 1 and not spec.constant:
                if _hash(tensor) != self.hashes[at]:
                    self.roles = self.roles.join(Roles(0, 1 << at))
            elif not isinstance(tensor, torch.nn.Parameter):
                is_new = _spec(spec.name, tensor, is_trained=False) != spec
                if is_new or spec.name in self.irregular:
                    exact[at] = _doubles(tensor)
        self.exact = exact


def _spec(name: str, tensor: torch.Tensor, is_trained: bool) -> TensorSpec:
    if isinstance(tensor, torch.nn.UninitializedParameter | torch.nn.UninitializedBuffer):
        raise InputError(f"{name} is lazy, and has no shape yet; run the model once before `join`")
    values, shape = tensor.detach(), tuple(tensor.shape)
    if hasattr(values, "placements") or values.is_meta or values.layout != torch.strided:
        raise InputError(
            f"{name} is sharded, offloaded or sparse; hold the whole model in each process, as "
            "DistributedDataParallel does, or list that tensor in `private`"
        )
    if is_trained and values.dtype not in _TRAINABLE:
        raise InputError(f"{name} is {values.dtype}; train in float32, with model.float()")
    if _fits_float32(values):
        return TensorSpec(name, shape, is_trained)
    if is_trained:
        raise InputError(f"{name} is not finite; check how the model is initialized")
    return TensorSpec(name, shape, False, _hash(values).hex())


def _fits_float32(values: torch.Tensor) -> bool:
    if values.is_complex() or values.is_quantized:
        return False
    if values.dtype not in _TRAINABLE:
        if not torch.equal(values.float().to(values.dtype), values):
            return False
        values = values.float()
    return not values.numel() or all(abs(float(end)) < LARGEST_VALUE for end in values.aminmax())


def _hash(tensor: torch.Tensor) -> bytes:
    values = tensor.detach()
    values = values.int_repr() if values.is_quantized else values
    content = values.cpu().contiguous().flatten().view(torch.uint8).numpy()
    return hashlib.sha256(content.data).digest()[:HASH_BYTES]


def _doubles(tensor: torch.Tensor) -> Floats:
    values = torch.view_as_real(tensor) if tensor.is_complex() else tensor
    return np.array(values.detach().to("cpu", torch.float64).numpy())
