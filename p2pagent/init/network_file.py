"""The text of a new network file. Users' words go only into values, never into comments."""

import textwrap
from collections.abc import Iterator, Mapping, Sequence

import tomli_w

from p2pagent.config.data_settings import CodingSettings
from p2pagent.config.losses import LOSSES
from p2pagent.config.schema import FORMAT_VERSION
from p2pagent.data.source import SAVED_AS_KEYS, Source
from p2pagent.data.table import column_number
from p2pagent.init.options import InitOptions
from p2pagent.init.shard_files import shard_writer
from p2pagent.init.tables import LabeledTables
from p2pagent.init.topology import Topology

_COMMENT_COLUMN = 30
_WIDTH = 96
_SAVED_AS = (*SAVED_AS_KEYS, "feature_count", "first_index")
_OPENING = """\
# A p2pagent network. Every agent needs this file and its own table, and nothing of the others.
# Paths are relative to this file. A line that starts with # shows a key you may want.
"""
_KEYS_NOTE = """\
# Between machines, links are encrypted. Run `p2pagent keygen NAME` beside this file on each
# agent's machine, and put the public_key that it prints into every copy of this file."""
_ANALYSES = """\
# The analyses run in order. Each takes any key of [data] and [model].
[analyses.overview]
describe = true               # or a list of columns; by = "COLUMN" groups the rows

# [analyses.relapse]
# formula = "relapse ~ age + smoker * stage"
# loss = "logistic"
# standard_errors = true"""


def network_text(
    tables: LabeledTables, topology: Topology, files: Mapping[str, str], keys: Mapping[str, str]
) -> str:
    """The commented TOML. `files` has each agent's table: a shard, or the site's own file."""
    options = tables.options
    as_saved = [] if len(tables.tables) == 1 else [table.source for table in tables.tables]
    sources = dict(zip(files, as_saved, strict=False))
    shared = [key for key in _SAVED_AS if len({getattr(each, key) for each in as_saved}) == 1]
    own = [key for key in _SAVED_AS if key not in shared]
    coding = tables.coding.model_copy(update={"categories": tables.listed})
    lines = [
        _OPENING,
        f"version = {FORMAT_VERSION}",
        "",
        "# The pairs of agents that talk to each other. The graph must be connected.",
        "edges = [",
        *_edge_lines(topology),
        "]",
        "",
        *_data_lines(options, tables),
        *_saved_as_lines(as_saved[0] if as_saved else None, shared),
        *_coding_lines(coding),
        "",
        *(_ANALYSES.splitlines() if options.only_describes else _model_lines(options, tables)),
        "",
        "[training]",
        _key("tolerance", 1e-6, "how near the optimum `converged` promises to be"),
        _key("seed", options.seed or None, "for held-out rows and mini-batches", example=0),
        _key("batch_size", None, "rows per gradient; default: all", example=32),
        _key("max_seconds", None, "then give up, and keep the best model so far", example=600),
        *([] if topology.is_local or keys else ["", _KEYS_NOTE]),
    ]
    for name, address in (topology.relays | topology.addresses).items():
        header = tomli_w.dumps({"agents": {name: {}}}).strip()
        lines += ["", header, *([_key("address", str(address))] if address else [])]
        if name in topology.relays:
            lines.append(_key("relay", True, "it has no rows, and joins the agents that dial it"))
        else:
            lines += [_key("data", files[name]), *_saved_as_lines(sources.get(name), own)]
        if keys:
            lines.append(_key("public_key", keys[name]))
        elif not topology.is_local:
            lines.append(_key("public_key", None, "from `p2pagent keygen`", example="..."))
    return "\n".join(lines) + "\n"


def _edge_lines(topology: Topology) -> list[str]:
    tight = " ".join(f"[{_value(a)},{_value(b)}]," for a, b in topology.edges)
    lines = textwrap.wrap(tight, _WIDTH - 16, break_long_words=False, break_on_hyphens=False)
    return ["    " + line.replace('","', '", "') for line in lines]


def _data_lines(options: InitOptions, tables: LabeledTables) -> Iterator[str]:
    as_saved = len(tables.tables) != 1  # Our shards are clean, and lack the ignored columns.
    ignore = list(options.ignore) if as_saved else []
    span = None if as_saved else shard_writer(tables).span
    if span is not None:  # In svmlight a column keeps its number, so one left out is all zeros.
        left_out = [*options.ignore, *filter(None, [options.split_by])]
        ignore = [name for name in left_out if column_number(name) is not None]
    yield "[data]"
    if options.formula:
        yield _key("formula", options.formula)
    elif not options.only_describes:
        purpose = "the target; the other columns are features, matched by name"
        yield _key("label", options.label, purpose)
    if options.subset:
        yield _key("subset", options.subset, "the rows to use")
    if options.trials:
        yield _key("trials", options.trials, "the label counts successes among these")
    if options.cluster:
        yield _key("cluster", options.cluster, "groups of rows, for robust errors")
    yield _key("ignore", ignore or None, "columns to leave out", example=["id"])
    features = [name for name in options.chosen_features or () if not options.has_role(name)]
    if features and not options.formula:
        yield _key("features", features, "the only columns to use")
    yield _key(
        "standardize", options.standardize, "scale by the whole network's means and variances"
    )
    yield _key(
        "holdout", options.holdout, "the share of each agent's rows kept to test", example=0.2
    )
    if span is not None:
        yield _key("feature_count", len(span), "a table may never use its last column")
        yield _key("first_index", span.start)


def _saved_as_lines(source: Source | None, keys: Sequence[str]) -> Iterator[str]:
    values = {key: getattr(source, key, None) for key in keys}
    return (_key(key, value) for key, value in values.items() if value is not None)


def _coding_lines(coding: CodingSettings) -> Iterator[str]:
    if coding.columns:
        yield _key("columns", coding.columns, "for a table with no header")
    policy = None if coding.missing == "refuse" else coding.missing
    yield _key("missing", policy, 'rows with gaps: "refuse", "drop" or "mean"', example="drop")
    if coding.missing_values:
        yield _key("missing_values", coding.missing_values, "more spellings of a gap")
    if coding.weight:
        yield _key("weight", coding.weight, "the column with each row's weight")
    if coding.offset:
        yield _key("offset", coding.offset, "the column that is added to each row's score")
    if coding.exposure:
        yield _key("exposure", coding.exposure, "the column whose logarithm is the offset")
    if coding.site_effect:
        yield _key("site_effect", True, "a term for each site but the reference")
        yield _key(
            "reference_site", coding.reference_site, "default: the first by name", example="NAME"
        )
    for name, lists, comment in (
        ("missing_codes", coding.missing_codes, "More spellings of a gap, each in one column."),
        ("label_groups", coding.label_groups, "The labels that count as each of these classes."),
        ("categories", coding.categories, "All sites' levels. The first is the reference."),
    ):
        if lists:
            yield from ("", f"[data.{name}]", f"# {comment}")
            yield from (_key(_bare_or_quoted(key), values) for key, values in lists.items())


def _bare_or_quoted(key: str) -> str:
    return tomli_w.dumps({key: 0}).removesuffix(" = 0\n")


def _model_lines(options: InitOptions, tables: LabeledTables) -> Iterator[str]:
    yield "[model]"
    names = ", ".join(f'"{name}"' for name in LOSSES)
    yield _key("loss", tables.chosen_model.loss, f'{names} or "module:factory"')
    if tables.chosen_model.classes is not None:
        yield _key("classes", tables.chosen_model.classes, "the labels of the whole network")
    yield _key("l2", options.l2, "per agent; default: scikit-learn's C = 1", example=0.1)
    if not tables.chosen_model.is_survival:
        yield _key("intercept", True, "not penalized")
    if options.standard_errors:
        yield _key("standard_errors", True, "needs l2 = 0")
    for key, value in (("covariance", options.covariance), ("validation", options.validation)):
        if value:
            yield _key(key, value)


def _key(key: str, value: object, comment: str = "", example: object = None) -> str:
    """A key that has no value is shown with its example, behind a #."""
    line = f"# {key} = {_value(example)}" if value is None else f"{key} = {_value(value)}"
    return f"{line:<{_COMMENT_COLUMN - 2}}  # {comment}" if comment else line


def _value(value: object) -> str:
    if isinstance(value, Sequence) and not isinstance(value, str):
        return f"[{', '.join(map(_value, value))}]"
    return tomli_w.dumps({"key": value}).removeprefix("key = ").removesuffix("\n")
