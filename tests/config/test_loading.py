import tomllib
from pathlib import Path

import pytest

from p2pagent.config import REFERENCE, Address, CodingSettings, load_network
from p2pagent.errors import InputError
from p2pagent.limits import MAX_NETWORK_FILE_BYTES

VERSION_1 = Path(__file__).parent.parent / "fixtures" / "network-v1.toml"

NETWORK = """\
edges = [["a0", "a1"], ["a1", "a2"]]

[data]
label = "état"

[model]
loss = "logistic"
classes = [-1, 1]
l2 = 0.075

[training]
tolerance = 1e-6

[agents.a0]
address = "127.0.0.1:7100"
data = "a0.csv"

[agents.a1]
address = "127.0.0.1:7101"

[agents.a2]
address = "127.0.0.1:7102"
"""


def load(folder, content):
    path = folder / "network.toml"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return load_network(path)


def test_version_1_still_reads_with_every_value_as_written():
    network, written = load_network(VERSION_1), tomllib.loads(VERSION_1.read_text())
    for agent in written["agents"].values():
        for key in {"data", "test", "secret_key"} & agent.keys():
            agent[key] = str(VERSION_1.parent / agent[key])
    assert network.model_dump(mode="json", exclude_unset=True) == written


def test_the_version_1_file_uses_every_key_of_its_release():
    network = load_network(VERSION_1)
    tables = [value for _, value in network if hasattr(value, "model_fields_set")]
    later = {"relay", "optimizer", "steps", "local_sgd", "standard_errors", "features"}
    later |= {
        "analyses",
        "formula",
        "subset",
        "derive",
        "covariance",
        "validation",
        "secure_aggregation",
    }
    later |= {*CodingSettings.model_fields, *type(network.local_sgd).model_fields}
    for table in (network, network.agents["north"], *tables):
        assert table.model_fields_set == set(type(table).model_fields) - later


def test_the_reference_network_is_ten_agents_on_the_petersen_graph():
    network = load_network(REFERENCE)
    assert [len(each) for each in network.graph.neighbors.values()] == [3] * 10
    assert (network.graph.diameter, network.l2, network.model.intercept) == (2, 0.075, False)


def test_paths_are_relative_to_the_file_and_other_keys_have_defaults(tmp_path):
    network = load(tmp_path, NETWORK.replace("l2 = 0.075", ""))
    assert network.agents["a0"].data == tmp_path / "a0.csv"
    assert network.agents["a0"].address == Address("127.0.0.1", 7100)
    assert (network.l2, network.model.intercept) == (1 / 3, True)
    assert network.training.schedule == "async"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
def test_a_byte_order_mark_and_line_ends_change_nothing(tmp_path, encoding, line_end):
    saved = NETWORK.replace("\n", line_end).encode(encoding)
    assert load(tmp_path, saved).model_dump() == load(tmp_path, NETWORK).model_dump()


KEY = f'public_key = "{"k" * 40}"'
FAULTS = {
    "disconnected": (
        ', ["a1", "a2"]',
        "",
        r'edges: .*not connected.* add an edge such as \["a0", "a2"\]',
    ),
    "unknown agent": ('"a2"]', '"a22"]', r"edges: unknown agent 'a22'.*did you mean 'a2'"),
    "self-loop": ('"a2"]', '"a2"], ["a1", "a1"]', "edges: .*links an agent to itself; remove it"),
    "edge of three": ('"a2"]', '"a2", "a0"]', "edges: write a list of pairs"),
    "repeated address": ("7102", "7100", "agents.a2.address: .*address of a0; give each agent"),
    "no port": (":7102", "", 'agents.a2.address: .*write "host:port"'),
    "port too high": ("7102", "71020", "agents.a2.address: .*not an address"),
    "nobody to dial": ("address", "# address", "agents.a0.address: neither"),
    "misspelled key": ("tolerance", "tolerence", "training: unknown key .*mean 'tolerance'"),
    "misspelled table": ("[training]", "[trainig]", "unknown key 'trainig'; .*mean 'training'"),
    "key in the wrong table": ("l2 = 0.075", "tolerance = 1", r"model: .*under \[training\]"),
    "edges below a table": ("l2 = 0.075", "edges = []", "model: .*above the first"),
    "misspelled loss": ("logistic", "logistc", "model: unknown loss .*mean 'logistic'"),
    "no classes": ("classes = [-1, 1]", "", r"model: .*such as classes = \[0, 1\]"),
    "three classes": ("[-1, 1]", "[0, 1, 2]", 'model: .*use "softmax"'),
    "class twice": ("[-1, 1]", '["a", "A"]', "model: classes holds a label twice"),
    "classes not a list": ("[-1, 1]", '"ab"', "model.classes: .*list"),
    "class of another kind": ("[-1, 1]", "[[0], [1]]", r"model.classes: found \[0\]; .*label"),
    "negative l2": ("0.075", "-1", "model.l2: found -1, but it should be greater"),
    "number in quotes": ("1e-6", '"1e-6"', "training.tolerance: .*without quotes"),
    "NaN": ("1e-6", "nan", "training.tolerance: found nan"),
    "iterations without rounds": ("tolerance = 1e-6", "max_iterations = 5", '.*"rounds"'),
    "path that is a number": ('"a0.csv"', "5", "agents.a0.data: found 5; write a path in quotes"),
    "table that is a value": (
        "[agents.a2]\naddress =",
        "[agents]\na2 =",
        r"agents.a2: .*\[agents.a2\]",
    ),
    "some agents without a key": ('data = "a0.csv"', KEY, "agents.a1.public_key: missing"),
    "name that is a path": ("[agents.a2]", '[agents."../a2"]', "agents: '../a2' cannot be a name"),
    "names alike": ("[agents.a2]", "[agents.A1]", "agents: a1 and A1 differ only in case"),
    "newer version": ("edges", "version = 2\nnew = 1\nedges", "version 2 is newer"),
    "not TOML": ("0.075", "0,075", r"not valid TOML: .*line 9"),
    "Windows path": ("a0.csv", r"C:\data\a0.csv", r"not valid TOML: .*line 16.*single quotes"),
    "curly quotes": ('"logistic"', "“logistic”", r"not valid TOML: .*line 7.*straight quotes"),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_fault_is_refused_with_the_file_the_key_and_the_fix(tmp_path, fault):
    right, wrong, message = FAULTS[fault]
    with pytest.raises(InputError, match=rf"network\.toml: {message}"):
        load(tmp_path, NETWORK.replace(right, wrong))


def test_a_file_that_is_missing_empty_huge_or_in_a_code_page_is_refused(tmp_path):
    with pytest.raises(InputError, match=r"absent\.toml: cannot read .*check the path"):
        load_network(tmp_path / "absent.toml")
    with pytest.raises(InputError, match="agents: missing"):
        load(tmp_path, "")
    with pytest.raises(InputError, match="too large"):
        load(tmp_path, b"#" * (MAX_NETWORK_FILE_BYTES + 1))
    with pytest.raises(InputError, match="line 4 is not UTF-8"):
        load(tmp_path, NETWORK.encode("cp1252"))


def test_asking_for_an_unknown_agent_suggests_the_near_match(tmp_path):
    with pytest.raises(InputError, match="no agent 'a00'; did you mean 'a0'"):
        load(tmp_path, NETWORK).agent("a00")


def test_exactly_one_end_of_each_link_dials_and_an_agent_without_address_always_does():
    network = load_network(VERSION_1)
    assert all(network.dials(a, b) != network.dials(b, a) for a, b in network.graph.edges)
    assert network.dials("field", "south")


@pytest.mark.parametrize(
    ("old", "new", "advice"),
    [
        ("l2 = 0.075", "C = 1.0", "l2 = 1 / (agents x C)"),
        ("l2 = 0.075", "alpha = 1.0", "l2 = alpha / agents"),
        ("[-1, 1]", "[1, 1.0]", "holds a label twice"),
        ("127.0.0.1:7101", "localhost:7100", "is also the address of a0"),
    ],
)
def test_habits_from_elsewhere_and_second_spellings_get_their_fix(tmp_path, old, new, advice):
    (tmp_path / "n.toml").write_text(NETWORK.replace(old, new), encoding="utf-8")
    with pytest.raises(InputError) as refusal:
        load_network(tmp_path / "n.toml")
    assert advice in str(refusal.value)


def test_a_folder_points_to_the_network_file_in_it(tmp_path):
    with pytest.raises(InputError) as refusal:
        load_network(tmp_path)
    assert str(tmp_path / "network.toml") in str(refusal.value)
