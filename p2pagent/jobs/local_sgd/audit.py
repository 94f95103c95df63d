"""The audit that ends local SGD: do the sites hold one model, and did they learn it together?

It proves nothing about an optimum.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from p2pagent.comm import Reader, Writer
from p2pagent.comm.all_reduce import Aggregate
from p2pagent.comm.interface import Outcome
from p2pagent.comm.tree import UniqueId
from p2pagent.config import Network
from p2pagent.config.checks import listed
from p2pagent.jobs.termination import Termination

_FEWEST_SUMS, _SHORT_INTERVAL = 5, 10  # Fewer sums will do only in a run of few steps.
_LEAST_USED, _MOST_UNUSED = 0.1, 0.1  # of a site's steps; of all steps, without a remark
_UNUSED = (
    "which were taken without a link, or would have made it forget sites that were not training; "
    "let the sites train at the same time, and for about as long"
)


class SiteRecord(NamedTuple):
    """What the audit needs to know of a site's run. A checkpoint keeps it."""

    used: int = 0  # the steps that went into the common model
    squares: int = 0  # the sum, over the sums, of those steps squared
    has_diverged: bool = False
    has_moved: bool = False  # A step has changed a weight.

    def after(self, steps: int) -> "SiteRecord":
        return self._replace(used=self.used + steps, squares=self.squares + steps**2)

    @property
    def had_few_sums(self) -> bool:
        """It counts sums as used² / squares, so that many short ones do not hide a long gap."""
        return self.squares > self.used * max(self.used / _FEWEST_SUMS, _SHORT_INTERVAL)


class Audit(NamedTuple):
    digest: bytes  # of the model; empty if the agents' differ
    steps: int = 0
    used: int = 0
    # The rest are sets of sites, as bits.
    diverged: int = 0
    apart: int = 0  # with too few sums
    left_out: int = 0  # with hardly a step in the model
    idle: int = 0  # with no step at all
    still: int = 0  # whose steps changed nothing

    @classmethod
    def of(cls, digest: bytes, steps: int, record: SiteRecord, bit: int) -> "Audit":
        is_still = record.used > 0 and not record.has_moved
        is_left_out = record.used < _LEAST_USED * steps
        faults = record.has_diverged, record.had_few_sums, is_left_out, not steps, is_still
        return cls(digest, steps, record.used, *(bit * each for each in faults))

    def write(self, writer: Writer) -> Writer:
        writer.blob(self.digest).natural(self.steps).natural(self.used)
        for sites in self[3:]:
            writer.mask(sites)
        return writer

    @classmethod
    def read(cls, reader: Reader, agents: int) -> "Audit":
        counts = reader.blob(), reader.natural(), reader.natural()
        return cls(*counts, *(reader.mask(agents) for _ in cls._fields[3:]))


@dataclass
class AuditSum(Aggregate[Audit, tuple[UniqueId, Audit]]):
    """The result has a new check's id."""

    agents: int
    new_check: Callable[[], UniqueId]

    def combine(self, a: Audit, b: Audit) -> Audit:
        digest = a.digest if a.digest == b.digest else b""
        sets = (ours | theirs for ours, theirs in zip(a[3:], b[3:], strict=True))
        return Audit(digest, a.steps + b.steps, a.used + b.used, *sets)

    def write(self, writer: Writer, value: Audit) -> Writer:
        return value.write(writer)

    def read(self, reader: Reader) -> Audit:
        return Audit.read(reader, self.agents)

    def conclude(self, total: Audit) -> tuple[UniqueId, Audit]:
        return self.new_check(), total

    def write_result(self, writer: Writer, result: tuple[UniqueId, Audit]) -> Writer:
        return result[1].write(result[0].write(writer))

    def read_result(self, reader: Reader) -> tuple[UniqueId, Audit]:
        return UniqueId.read(reader), self.read(reader)


def audited(network: Network, termination: Termination) -> Outcome:
    """What the audit means for the user."""
    graph, digest = network.graph, termination.digest.hex()
    audit = Audit.read(Reader(termination.findings), len(graph.names))
    missing = tuple(name for name in graph.outside(termination.members) if name in network.sites)
    is_alone = network.count_sites(termination.members) == 1
    fault = _fault(network, audit._replace(apart=0) if is_alone else audit)
    if missing:
        reason = f"the sites hold one model, but {listed(missing)} did not finish with them"
        reason = f"it ended alone, without {listed(missing)}" if is_alone else reason
        reason += f"; {fault}" if fault else ""
        return Outcome("partial", reason, 3, missing, None, digest)
    if fault:
        return Outcome("limit", f"all sites hold one model, but {fault}", 3, (), None, digest)
    parts = ["all sites hold one model", "nothing is proven about an optimum"]
    if audit.idle:
        parts.append(f"{listed(graph.outside(~audit.idle))} took no step")
    if not network.local_sgd.wait:
        parts.append(
            "local_sgd.wait is off, which costs accuracy if the sites' rows differ in kind"
        )
    if audit.used < (1 - _MOST_UNUSED) * audit.steps:
        parts.append(f"it lacks {1 - audit.used / audit.steps:.0%} of the steps, {_UNUSED}")
    return Outcome("agreed", "; ".join(parts), 0, (), None, digest)


def _fault(network: Network, audit: Audit) -> str | None:
    def named(sites: int) -> str:
        return listed(network.graph.outside(~sites))

    if not audit.steps:
        return "no site took a step; join the optimizer that trains the model"
    if audit.still:
        return (
            f"the steps of {named(audit.still)} changed no weight; check the learning rate, and "
            "that the loop calls backward(), and start again with --fresh"
        )
    if audit.diverged:
        return (
            f"training diverged at {named(audit.diverged)}: the weights swing, or most no longer "
            "move; lower the learning rate, and start again with --fresh"
        )
    if audit.apart:
        return (
            f"they did not learn it together: the steps of {named(audit.apart)} went into too few "
            "sums; check the links, remove local_sgd.interval and local_sgd.wait if they are set, "
            "and start again with --fresh"
        )
    if audit.left_out:
        return f"it has hardly any of the steps of {named(audit.left_out)}, {_UNUSED}"
    return None
