"""Creating a network's folder: the network file, and a table for each agent."""

import tomllib
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

import numpy as np

from p2pagent.arrays import Integers
from p2pagent.config import parse_network
from p2pagent.config.checks import listed
from p2pagent.data.coding import Coding
from p2pagent.data.compression import without_compression
from p2pagent.data.packed import sas_catalog
from p2pagent.errors import InputError
from p2pagent.files import Content, write_new_files
from p2pagent.init import splitting
from p2pagent.init.faults import reporting_all
from p2pagent.init.key_files import check_all_have_keys, read_keys
from p2pagent.init.network_file import network_text
from p2pagent.init.options import InitOptions
from p2pagent.init.shard_files import shard_writer
from p2pagent.init.site_frames import site_names
from p2pagent.init.study_options import read_study_tables
from p2pagent.init.tables import LabeledTable, LabeledTables
from p2pagent.init.topology import Topology, agent_names, make_topology, site_named
from p2pagent.jobs.task import check_size

NETWORK_FILE = "network.toml"


@dataclass(frozen=True)
class SiteFile:
    """One agent's table. Nothing is written if the file is in place, or is the user's to bring."""

    file: str
    rows: int | None = None  # that it will use
    contents: Mapping[str, Content] = field(default_factory=dict)


@dataclass(frozen=True)
class NewNetwork:
    """What `init` wrote, and what it chose."""

    path: Path
    tables: LabeledTables
    topology: Topology
    sites: dict[str, SiteFile]


def create_network(folder: Path, options: InitOptions) -> NewNetwork:
    _refuse_existing(folder, [NETWORK_FILE])
    if len(options.sources) != 1 and (options.split or options.split_by):
        raise InputError("only one table can be split; give exactly one with --data")
    created, contents = reporting_all(partial(_plan, folder), options)
    _refuse_existing(folder, contents)
    write_new_files(folder, contents)
    return created


def _plan(folder: Path, options: InitOptions) -> tuple[NewNetwork, dict[str, Content]]:
    path, keys = folder / NETWORK_FILE, read_keys(options.keys)
    tables = read_study_tables(options)
    relays = [word.partition("=")[0] for word in options.relay]
    keyed = [name for name in keys if name not in relays]
    if len(tables.tables) == 1:
        topology, sites = _split(tables, keyed)
    else:
        topology, sites = _use_site_files(folder, tables, keyed)
    check_all_have_keys(keys, [*topology.relays, *sites])
    if options.holdout and (lone := [name for name, site in sites.items() if site.rows == 1]):
        raise InputError(
            f"--holdout: {listed(lone)} would have one row, so none can be held out; leave that "
            "flag out, or give each agent more rows"
        )
    if options.reference_site:
        update = {"reference_site": site_named(options.reference_site, list(sites))}
        tables = replace(tables, coding=tables.coding.model_copy(update=update))
    text = network_text(tables, topology, {name: site.file for name, site in sites.items()}, keys)
    network = parse_network(tomllib.loads(text), folder, source=f"cannot write {path}")
    for table in tables.tables[:1]:
        check_size(network, len(table.used.features) + len(Coding.of(network).indicators))
    contents = {name: each for site in sites.values() for name, each in site.contents.items()}
    return NewNetwork(path, tables, topology, sites), contents | {NETWORK_FILE: text.encode()}


def _split(tables: LabeledTables, keyed: Sequence[str]) -> tuple[Topology, dict[str, SiteFile]]:
    table, options = tables.tables[0], tables.options
    groups = splitting.by_group(table.source, table.frame) if table.frame.groups else {}
    if options.site_effect:
        _refuse_alike_sites(list(groups))
    topology = make_topology(options, agent_names(list(groups)) or keyed)
    parts = list(groups.values()) or _partition(options, table, len(topology.addresses))
    writer, sites = shard_writer(tables), {}
    for name, part in zip(topology.addresses, parts, strict=True):
        file, used = f"{name}{writer.suffix}", int(table.kept[part].sum())
        sites[name] = SiteFile(file, used, {file: writer.content(part)})
    return topology, sites


def _refuse_alike_sites(sites: list[str]) -> None:
    """`predict` finds a row's site by its name, and could not tell these apart."""
    seen: dict[str, str] = {}
    for site in sites:
        if (other := seen.setdefault(agent_names([site])[0].casefold(), site)) != site:
            raise InputError(
                f"--site-effect: the sites {other!r} and {site!r} differ in no letter or digit; "
                "spell them alike if they are one site, or else rename one"
            )


def _partition(options: InitOptions, table: LabeledTable, agents: int) -> list[Integers]:
    """The rows that will be dropped are dealt out too, so that the policy can still be changed."""
    kept, dropped = np.flatnonzero(table.kept), np.flatnonzero(~table.kept)
    if len(kept) < agents:
        rows = "rows" if not len(dropped) else "usable rows"
        raise table.source.error(f"has {len(kept)} {rows} for {agents} agents; use fewer agents")
    if options.split == "label":
        parts = splitting.by_label(table.targets, agents)
    else:
        parts = splitting.evenly(len(kept), agents, options.seed)
    return [np.sort(np.append(kept[part], dropped[at::agents])) for at, part in enumerate(parts)]


def _use_site_files(
    folder: Path, tables: LabeledTables, keyed: Sequence[str]
) -> tuple[Topology, dict[str, SiteFile]]:
    names = site_names([table.source.path for table in tables.tables])
    topology = make_topology(tables.options, names or keyed)
    sites = {name: SiteFile(f"{name}.csv") for name in topology.addresses}
    for name, table in zip(topology.addresses, tables.tables, strict=False):
        path, used = table.source.path, len(table.targets)
        if path.absolute().parent.resolve() == folder.resolve():
            sites[name] = SiteFile(path.name, used)
            continue
        file = name + path.name.removeprefix(without_compression(path).stem).lower()
        copies: dict[str, Content] = {file: path}
        if catalog := sas_catalog(path):
            copies[f"{name}{catalog.suffix}"] = catalog
        sites[name] = SiteFile(file, used, copies)
    return topology, sites


def _refuse_existing(folder: Path, names: Iterable[str]) -> None:
    if folder.exists() and not folder.is_dir():
        raise InputError(
            f"{folder}: is a file; name a folder to write, and give tables with --data"
        )
    for path in map(folder.joinpath, names):
        if path.exists() or path.is_symlink():
            raise InputError(f"{path}: exists, and init never overwrites; choose another folder")
