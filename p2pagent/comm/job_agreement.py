"""How the two ends of a session agree on a job. Only then do its messages pass.

Each end names its job by its position in a sequence, and by the digest of its settings.
- The first name rides on the Hello. A later one is a JOB message, and ends the job before it.
- Ends at different positions wait for each other.
- Ends with different digests send their settings in full, so that both can say what differs.
- An end that gives no digest cannot know its settings yet, and is sent the job's OUTLINE, if any.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

from p2pagent.comm.channel import Channel, Delivery
from p2pagent.comm.fields import Reader, Writer
from p2pagent.comm.frames import Kind, Message
from p2pagent.comm.settings_digest import MismatchError, SettingsDigest
from p2pagent.errors import ProtocolError


class JobSpec(NamedTuple):
    """An agent's job, as its neighbors get to know it."""

    settings: SettingsDigest | None = None
    outline: Callable[[], bytes] = bytes  # what a relay needs to know the settings
    position: int = 0
    ended: bytes = b""  # the id of the run, once it has ended


class _JobName(NamedTuple):
    position: int
    ended: bytes
    settings: bytes  # none, their digest, or the digest and all of them

    def encode(self) -> bytes:
        return bytes(Writer().natural(self.position).blob(self.ended).raw(self.settings))

    @classmethod
    def decode(cls, body: bytes) -> "_JobName":
        reader = Reader(body)
        return cls(reader.natural(), reader.blob(), reader.raw(reader.remaining))


class JobAgreement:
    """One link's. `mismatch` says what differs, once the neighbor has told."""

    def __init__(self, channel: Channel) -> None:
        self.channel, self._job = channel, JobSpec()
        channel.greeting = self._name()
        self._theirs: _JobName | None = None
        self._is_agreed = False
        self._answers: set[Kind] = set()  # Each is sent once in a session and job.
        self.mismatch: MismatchError | None = None

    @property
    def holds(self) -> bool:
        return self._is_agreed and self.channel.is_open

    @property
    def is_overtaken(self) -> bool:
        """Whether the neighbor is at a later job, and so will not come to this one."""
        return self.their_position > self._job.position

    @property
    def their_position(self) -> int:
        """Or 0 without a session."""
        return self._theirs.position if self._theirs and self.channel.is_open else 0

    @property
    def is_between_runs(self) -> bool:
        """Whether either end lingers from a run that has ended, so that the next may differ."""
        with suppress(ProtocolError):
            return bool(self._job.ended or _JobName.decode(self.channel.their_greeting).ended)
        return False

    def begin(self, job: JobSpec) -> None:
        self._job, self._is_agreed, self._answers = job, False, set()
        self.channel.greeting = self._name()
        self.channel.send(Message(Kind.JOB, self._name()))

    def catch_up(self) -> bool:
        """After `begin`: whether the two have come to agree, as the neighbor had gone ahead."""
        try:
            return self.channel.is_open and self._compare()
        except ProtocolError:  # Its name was damaged, which shows only now.
            self.channel.close()
            return False

    def linger(self, run: bytes) -> None:
        """Tell whoever connects from now on that this agent's run has ended."""
        self._job = self._job._replace(ended=run)
        self.channel.greeting = self._name()

    def receive(self, frame: bytes) -> Delivery:
        """The channel's delivery with the job's messages alone. `opened` is about the job."""
        delivery, opened = self.channel.receive(frame), False
        if delivery.opened:
            self._is_agreed, self._answers = False, set()
            if self.channel.has_changed_greeting:  # The Hello that counts may be out of date.
                self.channel.send(Message(Kind.JOB, self.channel.greeting))
            opened = self._hear(self.channel.their_greeting)
        messages = []
        for message in delivery.messages:
            if message.kind == Kind.JOB:
                opened |= self._hear(message.body)
            elif self._is_wanted(message):
                messages.append(message)
        return delivery._replace(opened=opened, messages=tuple(messages))

    def _is_wanted(self, message: Message) -> bool:
        if message.kind != Kind.OUTLINE:
            return self._is_agreed
        job, theirs = self._job, self._theirs
        return job.settings is None and theirs is not None and theirs.position == job.position

    def _name(self, *, in_full: bool = False) -> bytes:
        job = self._job
        told = job.settings and (job.settings.itemized if in_full else job.settings.digest)
        return _JobName(job.position, job.ended, told or b"").encode()

    def _hear(self, name: bytes) -> bool:
        try:
            self._theirs = _JobName.decode(name)
            return self._compare()
        except ProtocolError:
            self.channel.close()
            raise

    def _compare(self) -> bool:
        """Returns whether the two have come to agree."""
        job, theirs, had_agreed = self._job, self._theirs, self._is_agreed
        self._is_agreed, self.mismatch = False, None
        if job.settings is None or theirs is None or theirs.position != job.position:
            return False
        if not theirs.settings:
            self._answer(Kind.OUTLINE, self._outline)
            return False
        try:
            job.settings.check(theirs.settings)
        except MismatchError as error:
            self._answer(Kind.JOB, lambda: self._name(in_full=True))
            if error.args and not (job.ended or theirs.ended):
                self.mismatch = error
            return False
        self._is_agreed = True
        return not had_agreed

    def _outline(self) -> bytes:
        outline = self._job.outline()
        return outline and bytes(Writer().blob(self._job.ended).raw(outline))

    def _answer(self, kind: Kind, body: Callable[[], bytes]) -> None:
        if kind not in self._answers:
            self._answers.add(kind)
            if told := body():
                self.channel.send(Message(kind, told))
