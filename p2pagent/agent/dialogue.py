"""One session of the `async` schedule on one link: two openings, then updates in turns.

Only the end that has just had the turn changes the penalty. So both ends apply the same changes
in the same order, and hold the same `Accord`.
"""

import math
from collections.abc import Callable

import numpy as np

from p2pagent.agent.opening import Memory, Offer
from p2pagent.agent.penalty import Half
from p2pagent.arrays import Floats
from p2pagent.consensus.admm import Accord
from p2pagent.consensus.updates import UpdateCode
from p2pagent.curvature import Curvature, Form
from p2pagent.errors import ProtocolError, TrainingError
from p2pagent.wire import Kind, Message, Reader, Writer
from p2pagent.wire.fields import LARGEST


class Dialogue:
    """Until the neighbor's opening arrives, `accord` is that of the session before, if any."""

    def __init__(
        self,
        send: Callable[[Kind, bytes], None],
        form: Form,
        code: UpdateCode,
        half: Half,
        offer: Offer,
        accord: Accord | None,
        *,
        first: bool,
    ) -> None:
        self._send, self._form, self._code, self._first = send, form, code, first
        self._ours = self._theirs = half
        self._offer: Offer | None = offer
        self.accord = accord
        self.turn = False
        self.outlived_us = False  # The neighbor remembers an earlier session.
        self.news = math.inf  # the size of the last update, in either direction
        self.level: float | None = None
        self.sent_at = -math.inf
        send(Kind.OPENING, bytes(offer.write(Writer()).raw(half.coded)))

    def receive(self, message: Message) -> None:
        if message.kind == Kind.OPENING and self._offer is not None:
            self._open(self._offer, Reader(message.body))
        elif self.accord is None or self._offer is not None:
            raise ProtocolError("a message before the opening")
        elif message.kind == Kind.CURVATURE:
            self._theirs = Half.decode(message.body, self._form)
            self.accord.penalty = self._penalty()
        elif message.kind != Kind.UPDATE or self.turn:
            raise ProtocolError("a message out of turn")
        elif not self._move(self.accord, self._code.decode(message.body), ours=False):
            raise ProtocolError("an update is out of range")

    def send_update(self, w: Floats, relaxation: float, now: float) -> None:
        assert self.accord is not None
        update = self._code.encode(self.accord.change(w, relaxation), first=self.level is None)
        if not self._move(self.accord, update.change, ours=True):
            raise TrainingError("training diverged")
        self.level, self.sent_at = update.level, now
        self._send(Kind.UPDATE, update.body)

    def refresh(self, half: Half) -> bool:
        """Right after an update: send this half of the penalty, if it is new."""
        if half is self._ours or self.accord is None:
            return False
        self._ours = half
        self.accord.penalty = self._penalty()
        self._send(Kind.CURVATURE, half.coded)
        return True

    def _open(self, offer: Offer, reader: Reader) -> None:
        theirs = Offer.read(reader, len(offer.model.integers))
        model, dual = offer.settle(theirs)
        self.outlived_us = theirs.memory == Memory.LIVE
        self._theirs = Half.decode(reader.raw(reader.remaining), self._form)
        self.accord = Accord(model, dual, self._penalty())
        self._offer, self.turn = None, self._first

    def _penalty(self) -> Curvature:
        halves = (self._ours, self._theirs) if self._first else (self._theirs, self._ours)
        return self._form.kind.mix([half.matrix for half in halves], 1.0)

    def _move(self, accord: Accord, change: Floats, *, ours: bool) -> bool:
        """Returns False, and changes nothing, if the link would leave the range of numbers."""
        model, dual = accord.after(change, ours=ours)
        if not np.maximum(abs(model), abs(dual)).max() < LARGEST / 2:
            return False
        accord.model, accord.dual = model, dual
        self.turn, self.news = not ours, math.sqrt(change @ change)
        return True
