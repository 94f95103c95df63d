"""What the callbacks for frameworks share: a `with join(...)` block, opened and closed by hand."""

import atexit
import inspect
import sys
from collections.abc import Mapping
from typing import Any

import torch

from p2pagent.learning.curves import NETWORK_VALIDATION, VALIDATION
from p2pagent.results import Result
from p2pagent.torch import join


class Callback:
    """Takes the keyword arguments of `p2pagent.torch.join`. After training, it has `result`."""

    def __init__(self, **options: Any) -> None:
        inspect.signature(join).bind(None, None, **options)
        self._options = options
        self._agent: Any = None
        self.result: Result | None = None

    def _begin(self, model: torch.nn.Module, optimizers: Any) -> None:
        self._abandon()
        agent = join(model, optimizers, **self._options)
        agent.leaves_block = False  # The framework ends its own loop.
        self._agent = agent.__enter__()
        atexit.register(self._abandon)

    @property
    def _should_stop(self) -> bool:
        return self._agent is not None and bool(self._agent.should_stop)

    def _log(self, values: Mapping[str, object]) -> None:
        if self._agent is not None:
            names = [name for name in values if name not in (VALIDATION, NETWORK_VALIDATION)]
            self._agent.log(**{name: values[name] for name in names if _is_number(values[name])})

    def _end(self, error: BaseException | None = None) -> None:
        if (agent := self._agent) is None:
            return
        self._agent = None
        atexit.unregister(self._abandon)
        try:
            agent.__exit__(error and type(error), error, None)
        finally:
            self.result = getattr(agent, "result", None)

    def _abandon(self) -> None:
        """A framework may leave its loop by an exception, and tell no callback."""
        self._end(getattr(sys, "last_value", None) or KeyboardInterrupt())


def _is_number(value: object) -> bool:
    return value.numel() == 1 if isinstance(value, torch.Tensor) else isinstance(value, int | float)
