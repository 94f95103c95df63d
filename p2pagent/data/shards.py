"""From an agent's files, or its arrays, to its shard."""

import zlib
from dataclasses import replace
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike

from p2pagent.config import CodingSettings, Network
from p2pagent.config.names import name_key
from p2pagent.data.coding import Coding, at_site
from p2pagent.data.columns import Columns
from p2pagent.data.frame import Frame
from p2pagent.data.labeled_numbers import labels_read_by_number, warn_of_labeled_gaps
from p2pagent.data.labels import check_range, targets_of
from p2pagent.data.memory import MemoryBudget
from p2pagent.data.reading import read_frame
from p2pagent.data.row_terms import offset_doubt
from p2pagent.data.source import Origin, Source, quoted
from p2pagent.data.table import Shard, Table
from p2pagent.errors import InputError


class SciPyMatrix(Protocol):
    """A sparse matrix or array of SciPy, in any format."""

    def tocsr(self) -> Any: ...


Matrix = ArrayLike | SciPyMatrix


def load_shard(network: Network, name: str, budget: MemoryBudget | None = None) -> Shard:
    """An agent's shard, from its files. With a test file, it holds no rows out. A relay's is empty.

    With a `budget`, it is counted there, and refused if training would not fit in memory.
    """
    if network.agent(name).relay:
        if not network.model.is_external:
            _columns(network, budget)  # It needs the [model] table as much as a site does.
        return Shard(Table((), np.zeros((0, 0)), np.zeros(0)))
    return _counted(_read_shard(network, name, budget), budget)


def _read_shard(network: Network, name: str, budget: MemoryBudget | None) -> Shard:
    agent, columns = network.agent(name), _columns(network, budget)
    if agent.data is None:
        raise InputError(f'agents.{name}.data: missing; add its table, such as data = "{name}.csv"')
    source = Source.of_agent(network, name, agent.data)
    frame = read_frame(source, columns)
    for absent in sorted(set(columns.ignore) - set(frame.ignored) - {""}):
        if absent not in (columns.names or ()):
            source.warn(f"has no column {quoted(absent)} to ignore")
    shard = coded_shard(network, source, frame)
    if agent.test is None:
        return hold_out(network, source, shard)
    from p2pagent.data.compatibility import check_value_labels

    source = Source.of_agent(network, name, agent.test)
    columns = replace(columns, features=frame.features, with_codes=(), check_count=None)
    frame = read_frame(source, columns)
    test = coded_shard(network, source, frame)
    check_value_labels({str(agent.data): shard.value_labels, str(agent.test): test.value_labels})
    if test.dropped:
        source.warn(f"{test.dropped:,} of its rows have gaps, and are left out of the score")
    return replace(shard, test=replace(test.train, features=shard.train.features))


def shard_from_arrays(
    network: Network, name: str, rows: Matrix, labels: ArrayLike, budget: MemoryBudget | None = None
) -> Shard:
    """An agent's shard. Features are named by a data frame's columns, or else x0, x1 and so on."""
    from p2pagent.data.matrices import arrays_of, as_array, read_arrays

    if network.agent(name).relay:
        raise InputError(f"{name} is a relay, which has no rows; give it no data")
    origin = Origin(f"the arrays of {name}", agent=name)
    vector = as_array(origin, labels)
    vectors = {network.data.label: vector[:, 0] if vector.shape[1:] == (1,) else vector}
    names = unlabeled_names(network.data, network.data.label)
    columns = _columns(network, budget)
    frame = read_arrays(origin, arrays_of(origin, rows, names, vectors, columns), columns)
    return _counted(hold_out(network, origin, coded_shard(network, origin, frame)), budget)


def unlabeled_names(coding: CodingSettings, label: str) -> list[str] | None:
    """The names for an array that has none: data.columns, without the label."""
    if coding.columns is None:
        return None
    return [name for name in coding.columns if name_key(name) != name_key(label)]


def _counted(shard: Shard, budget: MemoryBudget | None) -> Shard:
    if budget is not None:
        budget.add(shard)
    return shard


def _columns(network: Network, budget: MemoryBudget | None) -> Columns:
    data = network.data
    if network.analyses or any([data.formula, data.subset, data.trials, data.cluster]):
        raise InputError(
            "analyses, formulas, subsets, trials and clusters need named columns; give a table "
            "of those"
        )
    if "model" not in network.model_fields_set:
        raise InputError(
            "the network file has no [model] table; add one, such as [model] with "
            'loss = "logistic" and classes = [0, 1], or with loss = "squared"'
        )
    if network.model.is_external:
        raise InputError(
            'model.loss is "external", so your own program trains; start it on each machine with '
            "P2PAGENT_NETWORK and P2PAGENT_NAME set, or give `p2pagent run NETWORK -- COMMAND`"
        )
    columns = Coding.of(network).columns(network.data.label, network.data.features)
    check_count = budget.check_columns if budget else None
    return replace(columns, ignore=network.data.ignore, check_count=check_count)


def coded_shard(network: Network, origin: Origin, frame: Frame) -> Shard:
    """A frame's usable rows as the model's numbers."""
    coding = Coding.of(network)
    value_labels = labels_read_by_number(coding, frame)
    warn_of_labeled_gaps(origin, coding, frame)
    frame = coding.prepared(origin, frame)
    kept = coding.trainable(origin, frame)
    if coding.unlabeled(frame).all():
        raise origin.error("no row has a label; fill them in, or check data.label")
    if not kept.any():
        raise origin.error(
            'every row has a gap; ignore the columns that hold them, or set missing = "mean" '
            "under [data]"
            if frame.weights is None or (frame.weights > 0).any()
            else "no row has a weight above 0; check data.weight"
        )
    frame = frame.take(kept)
    frame = at_site(frame, origin.agent or "") if coding.sites else frame
    targets = targets_of(origin, frame, network.model.classes or ())
    check_range(origin, frame, targets, network.model.loss, network.data.label)
    is_count = network.model.has_counts
    if is_count and (doubt := offset_doubt(origin, network.data, targets, frame.offsets)):
        origin.warn(doubt)
    table = Table(*coding.encode(origin, frame), targets, frame.weights, frame.offsets)
    return Shard(table, dropped=int((~kept).sum()), value_labels=value_labels)


def hold_out(network: Network, origin: Origin, shard: Shard) -> Shard:
    """A cluster is held out whole."""
    table, share = shard.train, network.data.holdout
    if not share:
        return shard
    units = np.arange(len(table.targets)) if table.clusters is None else table.clusters
    if (count := int(units.max()) + 1) == 1:
        unit = "row" if table.clusters is None else "cluster"
        raise origin.error(
            f"has one {unit}, so none can be held out; add {unit}s, or remove data.holdout"
        )
    generator = np.random.default_rng(
        [network.training.seed, zlib.crc32(f"{origin.agent}".encode())]
    )
    held = generator.permutation(count)[units] < min(max(round(share * count), 1), count - 1)
    return replace(shard, train=table.take(~held), test=table.take(held))
