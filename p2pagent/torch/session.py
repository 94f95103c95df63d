"""The agent of a PyTorch loop. It also keeps the site's own state, and weights that are loaded."""

import contextlib
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch

from p2pagent.comm.interface import Event
from p2pagent.errors import InputError
from p2pagent.files import set_aside
from p2pagent.learning.models.layout import State
from p2pagent.results.storage import MODEL_FILE
from p2pagent.runtime.session import Session
from p2pagent.torch.own_state import FILE_NAME, OwnState
from p2pagent.torch.weights import TorchWeights, overwrite

_TIMES_AS_LONG = 20  # between two saves of the own state, as one of them takes


def scoring(weights: TorchWeights, validate: Callable[[Any], Any]) -> Callable[[State], float]:
    """The user's function, in evaluation mode, and with no effect on the loop's random numbers."""
    model = weights.tensors.model

    def score(state: State) -> float:
        modes = {module: module.training for module in model.modules()}
        try:
            with weights.holding(state), torch.no_grad(), torch.random.fork_rng(devices=[]):
                value = validate(model.eval())
        finally:
            for module, mode in modes.items():
                module.training = mode
        try:
            return float(value)
        except (TypeError, ValueError, RuntimeError):
            raise InputError(
                f"validate returned {value!r:.60}; return one number, of which lower is better"
            ) from None

    return score


class TorchSession(Session):
    _model: TorchWeights
    _save_at, _has_loaded = 0.0, False

    @property
    def _own_file(self) -> Path:
        return self._out / self.name / FILE_NAME

    def _descriptions(self) -> tuple[str, ...]:
        return self._model.tensors.joined_descriptions()

    def _start(self) -> None:
        if self._own_file.exists():
            try:
                self._resume()
            except ValueError as error:
                text = f"{FILE_NAME} {error}; set aside as {set_aside(self._own_file)}"
                self._report(Event("set_aside", text, warning=self.steps > 0))
        super()._start()

    def _resume(self) -> None:
        if not self.steps:
            raise ValueError("is of an earlier run")
        saved, named = OwnState.read(self._own_file), self._model.tensors.named()
        if not self._fits(saved, named):
            raise ValueError("is of another model")
        for name, values in saved.tensors.items():
            overwrite(named[name], values)
        self._model.optimizers.saved = saved.optimizers
        for name, points in saved.curves.items():
            for step, value in points:
                self._loop.curves.note(min(step, self.steps), {name: value})

    @staticmethod
    def _fits(saved: OwnState, named: dict[str, torch.Tensor]) -> bool:
        """Only a buffer may have changed its shape."""
        return saved.tensors.keys() <= named.keys() and all(
            values.shape == named[name].shape or not isinstance(named[name], torch.nn.Parameter)
            for name, values in saved.tensors.items()
        )

    def _step(self) -> bool:
        if (goes_on := super()._step()) and time.monotonic() >= self._save_at:
            self._save_own_state()
        return goes_on

    def _save_own_state(self) -> None:
        started, tensors = self._hook.clock(), self._model.tensors
        outside = {spec.name for spec in tensors.catalog.tensors if spec.constant}
        own = {
            name: each
            for name, each in tensors.named().items()
            if name in tensors.private
            or (name in outside | tensors.irregular and not isinstance(each, torch.nn.Parameter))
        }
        with contextlib.suppress(OSError):  # The checkpoint reports a full disk.
            state = OwnState(own, self._model.optimizers.state(), self._loop.curves.points())
            state.write(self._own_file)
        seconds = self._hook.paused_since(started)
        pause = max(self._network.training.checkpoint_seconds, _TIMES_AS_LONG * seconds)
        self._save_at = time.monotonic() + pause

    def _finish(self) -> None:
        self._has_loaded = self._model.optimizers.has_loaded
        self._model.tensors.settle()
        self._hook.finish(is_void=self._has_loaded)

    def _conclude(self) -> None:
        if self.result.exit_code == 0:
            self._own_file.unlink(missing_ok=True)
        elif self.result.status != "failed" and self.steps:
            self._save_own_state()
        if not self._has_loaded:
            super()._conclude()
        elif self._agent.model is not None:
            text = (
                "the model keeps the weights that were loaded after its last step, which are this "
                f"site's own; the common model is in {self._out / self.name / MODEL_FILE}. To "
                "end all sites on the best one, use `patience` in place of that loading"
            )
            self._report(Event("loaded", text, warning=True))
