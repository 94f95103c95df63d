"""The optimizers that step a joined model: those that `join` got, and any that turn up later."""

import contextlib
import threading
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch.optim import Optimizer
from torch.optim.optimizer import (
    register_optimizer_step_post_hook,
    register_optimizer_step_pre_hook,
)

from p2pagent.errors import InputError
from p2pagent.runtime.session import reporting_bad_input
from p2pagent.torch.moments import Moment, moment_of
from p2pagent.torch.tensors import ModelTensors

# By the optimizer's place, and the tensor's name.
SavedState = dict[tuple[str, str], dict[str, Any]]

_watching: tuple["Optimizers", ...] = ()
_lock = threading.Lock()


def inner_optimizers(given: Any) -> list[Optimizer]:
    """Without the wrappers of accelerate and Lightning."""
    found = []
    for each in given if isinstance(given, list | tuple) else [given]:
        while isinstance(getattr(each, "optimizer", None), Optimizer):
            each = each.optimizer
        if not isinstance(each, Optimizer):
            raise InputError(
                f"optimizer: found a {type(each).__name__}; give a torch.optim optimizer, or a list"
            )
        found.append(each)
    return list(dict.fromkeys(found))


def parameters_of(optimizer: Optimizer) -> list[torch.Tensor]:
    return [each for group in optimizer.param_groups for each in group["params"]]


class Optimizers:
    """A *step* has ended once all of them have stepped, or one of them has stepped again."""

    def __init__(self, tensors: ModelTensors, given: list[Optimizer]) -> None:
        self._tensors, self._all = tensors, given
        self._stepping: dict[Optimizer, list[int]] = {}  # the ids of the parameters that each moves
        self._sizes: dict[Optimizer, int] = {}
        self._trained: dict[int, torch.Tensor] = {}
        self._stepped: set[Optimizer] = set()
        self._after_step: Callable[[], None] = lambda: None
        self._versions = self._usual_edits = 0
        self.saved: SavedState = {}  # which each parameter gets before its first step
        for parameter in (each for optimizer in given for each in parameters_of(optimizer)):
            tensors.name_of(parameter)

    @contextlib.contextmanager
    def calling(self, after_step: Callable[[], None]) -> Iterator[None]:
        global _watching
        self._after_step = after_step
        with _lock:
            _watching += (self,)
        try:
            yield
        finally:
            with _lock:
                _watching = tuple(each for each in _watching if each is not self)

    @property
    def has_loaded(self) -> bool:
        """Whether the parameters were edited since the last step, and more than between steps."""
        return self._count_versions() - self._versions > self._usual_edits

    def _count_versions(self) -> int:
        return sum(each._version for each in self._trained.values())

    def _before(self, optimizer: Optimizer) -> None:
        parameters = parameters_of(optimizer)
        if optimizer not in self._all:
            if not any(map(self._tensors.has, parameters)):
                return
            self._all.append(optimizer)
        self._usual_edits = self._count_versions() - self._versions
        moved = [each for each in parameters if each.requires_grad or each.grad is not None]
        if (ids := list(map(id, moved))) != self._stepping.get(optimizer):
            with reporting_bad_input():
                self._take_up(optimizer, moved)
            self._stepping[optimizer] = ids

    def _take_up(self, optimizer: Optimizer, moved: list[torch.Tensor]) -> None:
        for each in moved:
            if id(each) not in self._trained:
                self._tensors.train(each)
                self._trained[id(each)] = each
            saved = self.saved.pop(self._key(optimizer, each), None)
            if saved and not optimizer.state.get(each):
                optimizer.state[each] = _placed(saved, each, optimizer)
        self._sizes[optimizer] = sum(each.numel() for each in moved)
        self._tensors.stepped_size = sum(self._sizes.values())

    def _after(self, optimizer: Optimizer) -> None:
        if optimizer not in self._all:
            return
        self._versions, is_again = self._count_versions(), optimizer in self._stepped
        self._stepped.add(optimizer)
        if is_again or len(self._stepped) == len(self._all):
            self._stepped = {optimizer} if is_again else set()
            self._after_step()

    def state(self) -> SavedState:
        """L-BFGS's is left out, as it does not outlast a sum."""
        return self.saved | {
            self._key(optimizer, parameter): state
            for optimizer in self._all
            for parameter, state in optimizer.state.items()
            if not isinstance(optimizer, torch.optim.LBFGS)
        }

    def _key(self, optimizer: Optimizer, parameter: torch.Tensor) -> tuple[str, str]:
        """With the optimizer's class, as no other could use its state."""
        place = f"{self._all.index(optimizer)}-{type(optimizer).__name__}"
        return place, self._tensors.name_of(parameter)

    def moments(self) -> dict[int, Moment]:
        """By the id of the parameter."""
        found = (
            (each, moment_of(optimizer.state.get(each, {}), group, each.shape))
            for optimizer in self._all
            for group in optimizer.param_groups
            for each in group["params"]
        )
        return {id(each): moment for each, moment in found if moment}

    def forget_curvature(self) -> None:
        """L-BFGS would put the gradient's change down to its own step."""
        for optimizer in self._all:
            if isinstance(optimizer, torch.optim.LBFGS):
                optimizer.state.clear()

    def learning_rate(self) -> float:
        return max(float(group.get("lr") or 0.0) for group in self._groups())

    def momentum(self) -> float:
        return max(
            float(each.get("betas", [each.get("momentum") or each.get("beta1") or 0.0])[0] or 0.0)
            for each in self._groups()
        )

    def _groups(self) -> list[dict[str, Any]]:
        return [group for each in self._stepping or self._all for group in each.param_groups]


def _placed(state: dict[str, Any], parameter: torch.Tensor, optimizer: Optimizer) -> dict[str, Any]:
    """On the parameter's device, but for the count of steps, which most optimizers keep apart."""
    is_whole = any(optimizer.defaults.get(key) for key in ("fused", "capturable"))
    return {
        key: value.to(parameter.device)
        if isinstance(value, torch.Tensor) and (is_whole or key != "step")
        else value
        for key, value in state.items()
    }


def _before_any_step(optimizer: Optimizer, *_: object) -> None:
    for each in _watching:
        each._before(optimizer)


def _after_any_step(optimizer: Optimizer, *_: object) -> None:
    for each in _watching:
        each._after(optimizer)


# Once and for good, as torch's list of hooks must not change while another thread steps.
register_optimizer_step_pre_hook(_before_any_step)
register_optimizer_step_post_hook(_after_any_step)
