"""A callback that joins Lightning's `Trainer` to a network."""

import importlib
import importlib.util
from collections.abc import Mapping
from typing import Any

from p2pagent.torch.callback import Callback

__all__ = ["P2PLightningCallback"]

# Lightning comes under two names, and each refuses the other's callbacks.
_INSTALLED = [name for name in ("lightning", "pytorch_lightning") if importlib.util.find_spec(name)]
_BASES = [importlib.import_module(name).Callback for name in _INSTALLED or ["lightning"]]


class P2PLightningCallback(Callback, *_BASES):  # type: ignore[misc]
    """`Trainer(callbacks=[P2PLightningCallback()])`, with the keyword arguments of `join`.

    After `fit`, the model is the common one, and the callback has `result`.
    """

    def on_train_start(self, trainer: Any, module: Any) -> None:
        # A callback that averages the weights at the end must not overwrite the common ones.
        last = [self, *trainer.checkpoint_callbacks]
        trainer.callbacks = [*(each for each in trainer.callbacks if each not in last), *last]
        self._begin(module, trainer.optimizers)

    def on_train_batch_end(self, trainer: Any, module: Any, outputs: Any, *batch: Any) -> None:
        loss = outputs.get("loss") if isinstance(outputs, Mapping) else outputs
        if loss is not None:  # Lightning has divided it by the batches of a step.
            self._log({"loss": loss * trainer.accumulate_grad_batches})
        trainer.should_stop |= self._should_stop

    def on_validation_end(self, trainer: Any, module: Any) -> None:
        self._log({name: each for name, each in trainer.callback_metrics.items() if "val" in name})

    def on_train_end(self, trainer: Any, module: Any) -> None:
        self._end()

    def on_exception(self, trainer: Any, module: Any, exception: BaseException) -> None:
        self._end(exception)
