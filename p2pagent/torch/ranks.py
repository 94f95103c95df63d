"""Several processes at one site, as under `torchrun`. The first rank has the agent.

After each step it tells the others whether the agent has changed its model, and if so sends them
the tensors. So all ranks hold the same bits, which DistributedDataParallel takes for granted.
"""

import contextlib
import threading
from collections.abc import Iterable
from datetime import timedelta
from types import TracebackType
from typing import Any, NamedTuple, Self, SupportsFloat

import torch
from torch import distributed

from p2pagent.errors import InputError
from p2pagent.process.control import stopping_on_signals
from p2pagent.results import Result
from p2pagent.runtime.session import Ended, JoinError
from p2pagent.torch.session import TorchSession
from p2pagent.torch.weights import TorchWeights, overwrite

_LONGEST_WAIT = timedelta(days=365)  # The first rank waits for other sites. Its death ends this.


class _News(NamedTuple):
    steps: int
    goes_on: int
    should_stop: int
    has_changed: int
    has_new_moments: int


class Ranks:
    """A site's processes, on a gloo group of their own. Each method is called by all of them."""

    def __init__(self, group: Any) -> None:
        self._group, self.is_first = group, distributed.get_rank() == 0

    @classmethod
    def of(cls, name: str) -> "Ranks | None":
        """None if this process is a site by itself."""
        if not (distributed.is_available() and distributed.is_initialized()):
            return None
        if (count := distributed.get_world_size()) == 1:
            return None
        group, names = distributed.new_group(backend="gloo", timeout=_LONGEST_WAIT), [""] * count
        distributed.all_gather_object(names, name, group)
        if 1 < len(set(names)) < count:
            raise InputError(
                "the ranks join under several names; start one `torchrun` for each site"
            )
        return cls(group) if len(set(names)) == 1 else None

    def tell(self, value: Any = None) -> Any:
        """The first rank's value."""
        distributed.broadcast_object_list(box := [value], 0, self._group)
        return box[0]

    def news(self, news: _News | None = None) -> _News:
        figures = torch.tensor(news or [0] * len(_News._fields), dtype=torch.int64, device="cpu")
        distributed.broadcast(figures, 0, self._group)
        return _News(*figures.tolist())

    def copy_tensors(self, weights: TorchWeights, names: Iterable[str] = ()) -> None:
        named = weights.tensors.named()
        for name, shape in self.tell([(name, named[name].shape) for name in names]):
            if named[name].shape != shape:
                overwrite(named[name], torch.empty(shape))
            self._copy(named[name])

    def copy_moments(self, weights: TorchWeights) -> None:
        for moment in weights.optimizers.moments().values():
            for tensor in moment.tensors:
                self._copy(tensor)

    def _copy(self, tensor: torch.Tensor) -> None:
        if tensor.numel():
            values = tensor.data.cpu().contiguous()
            distributed.broadcast(values.view(-1).view(torch.uint8), 0, self._group)
            tensor.data.copy_(values)

    def follow(self, weights: TorchWeights, news: _News | None = None) -> _News:
        news = self.news(news)
        if news.has_changed:
            self.copy_tensors(weights, (spec.name for spec in weights.layout.tensors))
            weights.optimizers.forget_curvature()
        if news.has_new_moments:
            self.copy_moments(weights)
        return news


class FirstRank(TorchSession):
    def __init__(self, ranks: Ranks, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self._ranks = ranks

    def __enter__(self) -> Self:
        try:
            super().__enter__()
        except SystemExit as error:
            self._ranks.tell((str(error), error.code))
            raise
        self._ranks.tell(None)
        self._model.optimizers.saved = self._ranks.tell(self._model.optimizers.saved)
        self._copy_all()
        self._lead(goes_on=True)
        return self

    def _copy_all(self) -> None:
        """But for frozen parameters."""
        shared = {spec.name for spec in self._model.layout.tensors} | self._model.tensors.private
        named = self._model.tensors.named().items()
        names = [n for n, each in named if n in shared or not isinstance(each, torch.nn.Parameter)]
        self._ranks.copy_tensors(self._model, names)

    def _lead(self, *, goes_on: bool) -> None:
        weights = self._model
        changes = weights.has_changed, weights.has_new_moments
        weights.has_changed = weights.has_new_moments = False
        self._told_stop = not goes_on or super().should_stop
        self._ranks.follow(weights, _News(self.steps, goes_on, self._told_stop, *changes))

    @property
    def should_stop(self) -> bool:
        """As the other ranks have it, so that all leave the loop at one step."""
        return self._told_stop

    def _step(self) -> bool:
        self._lead(goes_on=(goes_on := super()._step()))
        return goes_on

    def __exit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        traceback: TracebackType | None,
    ) -> bool:
        code = None
        try:
            return super().__exit__(kind, error, traceback)
        except SystemExit as ending:
            code = ending.code
            raise
        finally:
            if hasattr(self, "result") and (error is None or isinstance(error, Ended)):
                self._ranks.tell((self.result.model_dump_json(), code))
                self._copy_all()


class OtherRank:
    """What `join` gives the other ranks. It has the public names of a `Session`."""

    result: Result

    def __init__(self, ranks: Ranks, weights: TorchWeights, name: str) -> None:
        self._ranks, self._weights, self.name = ranks, weights, name
        self.steps, self.should_stop, self.leaves_block = 0, False, True

    def log(self, /, **values: SupportsFloat) -> None:
        """Only the first rank's figures count."""

    def __enter__(self) -> Self:
        with contextlib.ExitStack() as resources:
            if threading.current_thread() is threading.main_thread():
                resources.enter_context(stopping_on_signals(lambda: None))  # The first rank stops.
            if refusal := self._ranks.tell():
                raise JoinError(refusal[0]) if refusal[1] == 2 else SystemExit(refusal[1])
            self._weights.optimizers.saved = self._ranks.tell()
            self._ranks.copy_tensors(self._weights)
            self._after_step()
            resources.enter_context(self._weights.calling(self._after_step))
            self._resources = resources.pop_all()
        return self

    def _after_step(self) -> None:
        news = self._ranks.follow(self._weights)
        self.steps, self.should_stop = news.steps, bool(news.should_stop)
        if self.leaves_block and not news.goes_on:
            raise Ended

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> bool:
        with self._resources:
            if error is None or isinstance(error, Ended):
                result, code = self._ranks.tell()
                self._ranks.copy_tensors(self._weights)
                self.result = Result.model_validate_json(result)
                if code is not None:
                    raise SystemExit(code)
        return isinstance(error, Ended)
