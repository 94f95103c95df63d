"""A callback that joins the `Trainer` of Hugging Face's Transformers to a network."""

from typing import Any

from p2pagent.torch.callback import Callback

from transformers import TrainerCallback  # isort: skip  # after the message for a missing extra

__all__ = ["P2PTrainerCallback"]

_TIMINGS = "runtime", "_per_second", "_time"


class P2PTrainerCallback(Callback, TrainerCallback):  # type: ignore[misc, unused-ignore]
    """`Trainer(..., callbacks=[P2PTrainerCallback()])`, with the keyword arguments of `join`.

    After `train`, the model is the common one, and the callback has `result`.
    """

    def on_train_begin(self, args: Any, state: Any, control: Any, **given: Any) -> None:
        self._begin(given["model"], given["optimizer"])

    def on_step_end(self, args: Any, state: Any, control: Any, **given: Any) -> None:
        control.should_training_stop |= self._should_stop

    def on_log(self, args: Any, state: Any, control: Any, **given: Any) -> None:
        self._log({name: each for name, each in given["logs"].items() if _is_a_score(name)})

    def on_train_end(self, args: Any, state: Any, control: Any, **given: Any) -> None:
        self._end()


def _is_a_score(name: str) -> bool:
    return name == "loss" or (name.startswith("eval_") and not name.endswith(_TIMINGS))
