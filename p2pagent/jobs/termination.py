"""Termination: the last message on a link, which spreads how the run ended."""

from dataclasses import dataclass
from enum import IntEnum

from p2pagent.arrays import Floats
from p2pagent.comm import Reader, Writer
from p2pagent.comm.tree import UniqueId
from p2pagent.jobs.identity import DIGEST_BYTES, RUN_BYTES, Member
from p2pagent.quantized import Quantized

_CORRECTION, _CANDIDATE, _SEEN_MEMBER = 1, 2, 4


Candidate = Quantized | bytes  # An agreed model is as its stop rule has coded it.


class Reason(IntEnum):
    PROVEN = 0  # the model is within tolerance of the optimum over `members`
    STALLED = 1  # the model is the best that `members` can reach
    FAILED = 2  # `members` could not go on
    LEFT = 3  # the sender has reached a limit of its schedule, or is in another run
    AGREED = 4  # `members` have finished local SGD, and hold one common model


@dataclass(frozen=True)
class Termination:
    """How a run ended. A neighbor that took part in the check is not sent the candidate."""

    reason: Reason
    members: int
    bound: int = 0  # as the exponent of a level
    check: UniqueId | None = None  # the check that gave the model, if there is one
    candidate: Candidate | None = None
    correction: Quantized | None = None
    findings: bytes = b""  # coded: why it stalled, sums for standard errors, or local SGD's audit
    run: bytes = bytes(RUN_BYTES)
    digest: bytes = bytes(DIGEST_BYTES)  # of the members' data
    moments: bytes = b""  # the pooled ones that the candidate is for, coded
    seen_member: Member | None = None  # the receiver, as the sender knew it during the check

    @property
    def model(self) -> Floats | None:
        if not isinstance(self.candidate, Quantized):
            return None
        return self.candidate.values + (0 if self.correction is None else self.correction.values)

    def encode(self) -> bytes:
        parts = self.correction, self.candidate, self.seen_member
        flags = sum(1 << bit for bit, part in enumerate(parts) if part is not None)
        writer = Writer().natural(self.reason << 3 | flags).mask(self.members).raw(self.run)
        if self.check is not None:
            self.check.write(writer).signed(self.bound).raw(self.digest)
        if isinstance(self.candidate, Quantized):
            writer.vector(self.candidate).blob(self.moments)
        elif self.candidate is not None:
            writer.blob(self.candidate).blob(self.moments)
        if self.correction is not None:
            writer.vector(self.correction)
        if self.seen_member is not None:
            self.seen_member.write(writer)
        return bytes(writer.raw(self.findings))

    @classmethod
    def decode(cls, body: bytes, agents: int, size: int) -> "Termination":
        reader = Reader(body)
        flags, members = reader.natural(8 * len(Reason)), reader.mask(agents)
        reason, run = Reason(flags >> 3), reader.raw(RUN_BYTES)
        if reason in (Reason.FAILED, Reason.LEFT):
            return cls(reason, members, run=run)
        check, bound, digest = UniqueId.read(reader), reader.exponent(), reader.raw(DIGEST_BYTES)
        candidate: Candidate | None = None
        moments = b""
        if flags & _CANDIDATE:
            candidate = reader.blob() if reason == Reason.AGREED else reader.vector(size)
            moments = reader.blob()
        correction = reader.vector(size) if flags & _CORRECTION else None
        seen_member = Member.read(reader) if flags & _SEEN_MEMBER else None
        model = check, candidate, correction, reader.raw(reader.remaining)
        return cls(reason, members, bound, *model, run, digest, moments, seen_member)
