"""A site's table, from its file or from the caller, with the columns that an analysis names."""

import hashlib
from dataclasses import replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np

from p2pagent.config import Label, Network
from p2pagent.config.analyses import Analysis
from p2pagent.config.expressions import parse_expression
from p2pagent.config.names import name_key
from p2pagent.data import Columns, Frame, Source, read_frame
from p2pagent.data.matrices import arrays_of, as_array, read_arrays
from p2pagent.data.reading import holds_a_matrix
from p2pagent.data.shards import unlabeled_names
from p2pagent.data.source import Origin
from p2pagent.data.variables import Reader, Variables, read_variables
from p2pagent.errors import InputError


def site_table(network: Network, name: str, given: object = None) -> "SiteTable | None":
    """A relay has none."""
    if not network.agent(name).relay:
        return SiteTable(network, name, given)
    if given is not None:
        raise InputError(f"{name} is a relay, which has no rows; give it no data")
    return None


class SiteTable:
    """`given` is a data frame, or rows and labels, in place of the file. Raises InputError."""

    def __init__(self, network: Network, name: str, given: Any = None) -> None:
        agent = network.agent(name)
        self.name, self._network, self._given = name, network, given
        self._derived = {name_key(n): parse_expression(text) for n, text in agent.derive.items()}
        self._last: tuple[object, set[str] | None, Variables] | None = None
        self.is_a_matrix = False  # of NPZ or svmlight, whose columns cannot be named
        if given is None:
            if agent.data is None:
                raise InputError(
                    f'agents.{name}.data: missing; add its table, such as data = "{name}.csv"'
                )
            paths = [path for path in (agent.test, agent.data) if path]
            for path in paths:
                self.is_a_matrix = holds_a_matrix(Source.of_agent(network, name, path))
        elif not (hasattr(given, "columns") or _is_a_pair(given)):
            raise InputError(f"the data of {name} is no data frame; give one, or (rows, labels)")
        if self.is_a_matrix and agent.derive:
            raise InputError(f"agents.{name}.derive needs named columns; give a table of those")

    @property
    def file_bytes(self) -> int:
        agent = self._network.agents[self.name]
        return sum(path.stat().st_size for path in (agent.data, agent.test) if path)

    @cached_property
    def digest(self) -> str:
        """Of all that the site's rows come from."""
        agent, digest = self._network.agents[self.name], hashlib.sha256()
        saved_as = agent.encoding, agent.delimiter, agent.decimal, agent.sheet
        digest.update(repr((agent.derive, saved_as)).encode())
        if self._given is None:
            for path in filter(None, [agent.data, agent.test]):
                with path.open("rb") as file:
                    digest.update(hashlib.file_digest(file, "sha256").digest())
            return digest.hexdigest()
        for part in self._given if _is_a_pair(self._given) else [self._given]:
            cells = as_array(Origin(self.name), part)
            digest.update(repr((list(getattr(part, "columns", ())), cells.shape)).encode())
            digest.update(
                repr(cells.tolist()).encode() if cells.dtype == object else cells.tobytes()
            )
        return digest.hexdigest()

    def variables(self, analysis: Analysis) -> Variables:
        """The last reading serves again if it has these columns."""
        data, names = analysis.network.data, self._sources(analysis)
        keys, listed = names and set(map(name_key, names)), _listed(analysis)
        unused = {"formula", "subset", "features", "weight", "offset", "exposure", "missing"}
        unused |= {"trials", "cluster"}
        how = data.model_dump(exclude=unused | (set() if self._given is not None else {"label"}))
        manner = how, listed, None if keys else self._ignored(analysis)
        last_manner, last_keys, variables = self._last or (None, None, None)
        has_all = last_keys is None or (keys is not None and {*keys} <= last_keys)
        if variables is None or manner != last_manner or not has_all:
            self._last = variables = None  # It may be large.
            variables = self._read(analysis, self._network.agents[self.name].data, names)
            self._last = manner, {*keys} if keys else None, variables
        columns = {key: each for key, each in variables.columns.items() if not keys or key in keys}
        return replace(variables, columns=columns)

    def test_variables(self, analysis: Analysis) -> Variables | None:
        path = self._network.agents[self.name].test
        if path is None or self._given is not None:
            return None
        return self._read(analysis, path, self._sources(analysis))

    def names(self, analysis: Analysis, variables: Variables) -> list[str]:
        """All its columns that are not ignored. One that is only renamed has its new name."""
        derive = self._network.agents[self.name].derive
        renamed = {str(each.value) for each in self._derived.values() if each.operation == "column"}
        own = {name_key(n): n for n in variables.header if name_key(n) in variables.columns}
        names = {key: name for key, name in own.items() if key not in renamed}
        names |= {name_key(name): name for name in derive}
        ignored = set(map(name_key, analysis.network.data.ignore))
        return [name for key, name in names.items() if key not in ignored]

    def _sources(self, analysis: Analysis) -> list[str] | None:
        if (names := analysis.columns) is None:
            return None
        derived = [self._derived.get(name_key(name)) for name in names]
        own = [name for name, each in zip(names, derived, strict=True) if each is None]
        return [*own, *(name for each in filter(None, derived) for name in each.columns)] or names

    def _ignored(self, analysis: Analysis) -> list[str]:
        data = analysis.network.data
        uses = filter(None, [*self._derived.values(), data.subset_expression])
        needed = {name_key(name) for each in uses for name in each.columns}
        needed |= set(map(name_key, data.roles.values()))
        needed.add(name_key(analysis.description.by or "") if analysis.description else "")
        return [name for name in data.ignore if name_key(name) not in needed]

    def _read(self, analysis: Analysis, path: Path | None, names: list[str] | None) -> Variables:
        origin, read = self._reader(analysis.network, path)
        if self.is_a_matrix:
            raise origin.error("has no named columns, which this analysis needs; give a table")
        settings, ignored = analysis.network.data.coding, self._ignored(analysis)
        variables = read_variables(origin, read, settings, names, ignored, _listed(analysis))
        return replace(variables, derived=self._derived, site=self.name)

    def _reader(self, network: Network, path: Path | None) -> tuple[Origin, Reader]:
        if self._given is None and path is not None:
            source = Source.of_agent(network, self.name, path)
            return source, partial(read_frame, source)
        origin, data = Origin(f"the data of {self.name}", agent=self.name), network.data
        rows, names, vectors = self._given, None if data.columns is None else [*data.columns], {}
        if _is_a_pair(rows):
            formula = data.parsed_formula
            label = formula.response.columns[0] if formula else data.label
            vectors = {label: np.ravel(as_array(origin, rows[1]))}
            rows, names = rows[0], unlabeled_names(data, label)

        def read(columns: Columns) -> Frame:
            return read_arrays(origin, arrays_of(origin, rows, names, vectors, columns), columns)

        return origin, read


def _is_a_pair(given: object) -> bool:
    return isinstance(given, tuple | list) and len(given) == 2


def _listed(analysis: Analysis) -> dict[str, tuple[Label, ...]]:
    """The levels and classes that the network file gives, by column. These are read as text."""
    data, classes = analysis.network.data, analysis.network.model.classes
    label = formula.response.text if (formula := data.parsed_formula) else data.label
    is_a_term = formula and name_key(data.cluster or "") in map(name_key, formula.predictors)
    as_written: dict[str, tuple[Label, ...]] = (
        {data.cluster: ()} if data.cluster and not is_a_term else {}
    )
    return (
        as_written
        | data.categories
        | ({label: classes} if classes and not analysis.description else {})
    )
