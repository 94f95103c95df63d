"""The census with which local SGD begins on each tree: what the sites train, and what they froze.

A frozen tensor stays out of the state if its hash is the same at all sites. A few that differ, such
as a replaced layer that each site drew for itself, join the buffers, and so are copied.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

from p2pagent.comm import Reader, Writer
from p2pagent.comm.all_reduce import Total
from p2pagent.config.checks import listed
from p2pagent.errors import ProtocolError
from p2pagent.learning.models.layout import LONGEST_SEGMENT, Layout, Roles, TensorSpec

HASH_BYTES = 8


class Census(NamedTuple):
    roles: Roles
    weight: float = 0.0
    hashes: Mapping[int, bytes] = {}  # of frozen tensors, by their places in the catalog
    differing: int = 0  # those of them that are not the same everywhere, as bits
    validates: bool = False
    patience: int = 0  # the least that a site has, or 0 for none

    def refusal(self, catalog: Layout) -> str | None:
        """Why the sites cannot train together, if more would have to be copied than is trained."""
        copied = self._copied(catalog)
        most = max(catalog.part(self.roles).trained_size, LONGEST_SEGMENT)
        if sum(tensor.size for tensor in copied) <= most:
            return None
        return (
            f"the sites differ in the frozen {_named(copied)}; load the same pretrained weights "
            "at every site, or set one seed before the model is built"
        )

    def copy_warning(self, catalog: Layout) -> str | None:
        if not (copied := self._copied(catalog)):
            return None
        return f"the sites differ in the frozen {_named(copied)}, so all take one site's"

    def _copied(self, catalog: Layout) -> list[TensorSpec]:
        return list(catalog.part(Roles(0, self.differing & ~self.roles.shared)).tensors)


def _named(tensors: list[TensorSpec]) -> str:
    return f"tensor{'s' * (len(tensors) > 1)} {listed([tensor.name for tensor in tensors])}"


@dataclass
class CensusSum(Total[Census]):
    catalog: Layout

    def combine(self, a: Census, b: Census) -> Census:
        differing = sum(1 << at for at, each in a.hashes.items() if b.hashes.get(at, each) != each)
        return Census(
            a.roles.join(b.roles),
            a.weight + b.weight,
            {**a.hashes, **b.hashes},
            a.differing | b.differing | differing,
            a.validates or b.validates,
            min(a.patience or b.patience, b.patience or a.patience),
        )

    def write(self, writer: Writer, value: Census) -> Writer:
        write_roles(writer, value.roles).real(value.weight).mask(value.differing)
        writer.natural(value.validates).natural(value.patience)
        writer.mask(sum(1 << at for at in value.hashes))
        return writer.raw(b"".join(each for _, each in sorted(value.hashes.items())))

    def write_result(self, writer: Writer, result: Census) -> Writer:
        return self.write(writer, result._replace(hashes={}))

    def read(self, reader: Reader) -> Census:
        count, roles = len(self.catalog.tensors), read_roles(reader, self.catalog)
        weight, differing = reader.real(), reader.mask(count)
        if weight < 0 or differing & self.catalog.bits(lambda tensor: tensor.constant):
            raise ProtocolError("a census is out of range")
        validation, hashed = (bool(reader.natural(2)), reader.natural()), reader.mask(count)
        hashes = {at: reader.raw(HASH_BYTES) for at in range(count) if hashed >> at & 1}
        return Census(roles, weight, hashes, differing, *validation)


def write_roles(writer: Writer, roles: Roles) -> Writer:
    return writer.mask(roles.trained).mask(roles.shared)


def read_roles(reader: Reader, catalog: Layout) -> Roles:
    roles, whole = Roles(*(reader.mask(len(catalog.tensors)) for _ in range(2))), catalog.part()
    is_whole = roles == Roles() or not whole.roles.trained & ~roles.trained
    if not is_whole or roles.trained & ~roles.shared or roles.shared & ~whole.roles.shared:
        raise ProtocolError("roles that the tensors cannot have")
    return roles
