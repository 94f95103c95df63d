import csv
import io
import shlex
import sys
from pathlib import Path

import numpy as np
import pytest

from p2pagent.cli import main
from p2pagent.config import load_network
from p2pagent.data import load_shard
from p2pagent.init import shard_files

PATIENTS = "Patients\n\nid;Site;dose;Outcome\n" + "".join(
    f"p{at};{['St. Mary', 'north', 'NORTH'][at % 3]};{at},5;{['ill', 'well', 'Well'][at // 4]}\n"
    for at in range(12)
)
OF_PATIENTS = "--data t.csv --label outcome --ignore id"


@pytest.fixture(autouse=True)
def in_a_folder_with_a_table(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write("t.csv", PATIENTS)


def write(name, text, encoding="utf-8"):
    Path(name).parent.mkdir(exist_ok=True)
    Path(name).write_text(text, encoding=encoding)


def init(flags):
    assert main(["init", "net", *shlex.split(flags)]) == 0
    return load_network("net/network.toml")


def tables(network):
    return {name: load_shard(network, name).train for name in network.agents}


def labeled(labels):
    write("t.csv", "x;label\n" + "".join(f"{-at};{each}\n" for at, each in enumerate(labels)))
    return "--data t.csv --agents 1"


def test_a_table_is_split_by_site_and_init_says_what_it_chose(capsys):
    network = init(f"{OF_PATIENTS} --split-by site")
    shards = tables(network)
    assert list(shards) == ["St-Mary", "north"]
    assert shards["St-Mary"].features == ("dose",)
    assert shards["St-Mary"].rows[:, 0].tolist() == [0.5, 3.5, 6.5, 9.5]
    assert shards["St-Mary"].targets.tolist() == [0, 0, 1, 1]
    said = capsys.readouterr().out
    assert "logistic (the label has 2 values" in said
    assert "'ill' (4 rows), 'well' (8 rows)" in said
    assert said.endswith("p2pagent run net/network.toml\n")


def test_an_even_split_keeps_every_row_once_with_its_label():
    shards = tables(init(f"{OF_PATIENTS} site --agents 5")).values()
    assert [len(shard.rows) for shard in shards] == [3, 3, 2, 2, 2]
    pairs = sorted(
        pair for each in shards for pair in zip(each.rows[:, 0], each.targets, strict=True)
    )
    assert pairs == [(at + 0.5, at >= 4) for at in range(12)]


@pytest.mark.parametrize(("agents", "classes"), [(2, [{0}, {1}]), (4, [{0}, {0, 1}, {1}, {1}])])
def test_a_split_by_label_gives_each_agent_as_few_classes_as_it_can(agents, classes):
    shards = tables(init(f"{OF_PATIENTS} site --split label --agents {agents}"))
    assert [set(shard.targets) for shard in shards.values()] == classes


@pytest.mark.parametrize(
    ("labels", "flags", "loss", "classes"),
    [
        (["1", "-1", "+1", "1.0"], "", "logistic", (-1, 1)),
        (["TRUE", "false"], "", "logistic", (False, True)),
        (["0,5", "1,5"], "", "logistic", (0.5, 1.5)),
        (["10", "9", "2"] * 2, "", "softmax", (2, 9, 10)),
        (["007", "008"], "", "logistic", ("007", "008")),
        (["B", "a", "B+"], "", "softmax", ("a", "B", "B+")),
        (["0,5", "1", "2"] * 4, "", "squared", None),
        (range(30), "", "squared", None),
        (["0", "1"], "--loss squared", "squared", None),
        (["0", "1"], "--loss softmax", "softmax", (0, 1)),
        (["0", "1"], "--loss my.net:make", "my.net:make", None),
        (["b", "NA"], "--classes b NA a", "softmax", ("b", "NA", "a")),
    ],
)
def test_the_loss_and_classes_follow_from_the_labels(labels, flags, loss, classes):
    network = init(f"{labeled(labels)} {flags}")
    assert (network.model.loss, repr(network.model.classes)) == (loss, repr(classes))
    assert len(tables(network)["a0"].rows) == len(labels)


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        (["1.5", "2.5", "high"], "row 4, column 'label': the label 'high' looks like a gap"),
        (["n/a", ""], "no row has a label"),
        (["1,234", "2,345", "7"], "for 1.234 give --decimal ','"),
        (["yes", "no", "yes."], "row 4, column 'label': the label 'yes.' is nearly 'yes'"),
        (["yes", "no", "ｙｅｓ"], "is nearly 'yes'"),
        (["yes", "no", "yes\0"], "is nearly 'yes'"),
        (["yes", "Yes"], "every label is 'yes'"),
        ([f"p{at}" for at in range(30)], "too many for classes"),
    ],
)
def test_labels_that_make_no_sense_are_refused(labels, message, capsys):
    assert main(["init", "net", *labeled(labels).split()]) == 2
    assert message in capsys.readouterr().err


def test_odd_names_and_labels_come_back_as_they_were_and_no_cell_is_a_formula():
    features = ['a "b", c', "=1+1", "x\ny", "1,5;z", "# [agents]"]
    labels = ["@SUM(A1)", "-ve", 'say "no"', "back\\slash", "l\rm", "1,5"]
    numbers = np.random.default_rng(0).normal(size=(6, 5)) * 10.0 ** np.arange(-40, 60, 20)
    with Path("t.csv").open("w", newline="") as file:
        rows = [[*row, label] for row, label in zip(numbers.tolist(), labels, strict=True)]
        csv.writer(file).writerows([[*features, "+y"], *rows])
    network = init("--data t.csv --label +y --agents 1")
    table = tables(network)["a0"]
    assert list(table.features) == features
    assert [network.model.classes[int(at)] for at in table.targets] == labels
    np.testing.assert_array_equal(table.rows, numbers)
    with Path("net/a0.csv").open(newline="") as file:
        header, *body = csv.reader(file)
    assert not any(text[0] in "=+-@" for text in [*header, *(row[-1] for row in body)])


def test_one_file_per_site_is_copied_as_it_is_and_the_classes_are_pooled():
    write("north/data.csv", "id,a,b,label\np,1,2,x\n")
    write("south/data.csv", "LABEL;B;A\ny;2,5;1\nz;0;0\n", encoding="utf-16")
    network = init("--data north/data.csv south/data.csv --ignore id")
    assert network.model.classes == ("x", "y", "z")
    assert [each.targets.tolist() for each in tables(network).values()] == [[0], [1, 2]]
    assert Path("net/south.csv").read_bytes() == Path("south/data.csv").read_bytes()


def test_site_files_already_in_the_folder_are_used_in_place():
    write("net/a b.csv", "x,label\n1,0\n")
    write("net/c.csv", "x,label\n1,1\n")
    network = init("--data 'net/a b.csv' net/c.csv")
    assert network.agents["a-b"].data == Path("net/a b.csv")
    assert len(list(Path("net").iterdir())) == 3


def test_sparse_sites_get_the_same_columns():
    write("a.svm", "1 0:1\n")
    write("b.svm", "-1 3:1\n")
    shards = tables(init("--data a.svm b.svm"))
    assert [each.rows.tolist() for each in shards.values()] == [[[1, 0, 0, 0]], [[0, 0, 0, 1]]]


def test_flags_reach_the_file():
    network = init("--loss squared --standardize --holdout 0.25 --l2 0 --seed 4 --graph petersen")
    assert (network.data.standardize, network.data.holdout) == (True, 0.25)
    assert (network.l2, network.training.seed, len(network.graph.edges)) == (0, 4, 15)
    assert [agent.address.port for agent in network.agents.values()] == list(range(7100, 7110))


@pytest.mark.parametrize("edges", ["hub:a-1 hub,b", "edges.txt"])
def test_an_edge_list_names_the_agents(edges):
    write("edges.txt", "# links\r\nhub a-1\r\n\r\nhub, b\r\n", encoding="utf-8-sig")
    assert init(f"--loss squared --edges {edges}").graph.neighbors["hub"] == ("a-1", "b")


def test_hosts_get_free_ports_and_lead_to_keys(capsys):
    network = init("--classes -1 1 --hosts north north:7100 ::1 south:80")
    addresses = [str(agent.address) for agent in network.agents.values()]
    assert addresses == ["north:7101", "north:7100", "[::1]:7100", "south:80"]
    assert "p2pagent keygen" in capsys.readouterr().out
    assert Path("net/network.toml").read_text().count("# public_key = ") == 4
    assert not network.insecure


def test_named_hosts_go_to_the_sites_of_those_names():
    network = init(f"{OF_PATIENTS} --split-by site --hosts north=n St-Mary=m")
    assert network.agents["north"].address.host == "n"
    assert len(tables(network)["north"].rows) == 8


def test_a_terminal_that_lacks_a_labels_letters_gets_escapes(monkeypatch):
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), "ascii", write_through=True))
    init(labeled(["sain", "guéri"]))
    assert rb"gu\xe9ri" in sys.stdout.buffer.getvalue()


def test_a_numeric_id_is_pointed_out(capsys):
    write("t.csv", "patient_id,x,label\n1,5,0\n2,6,1\n3,7,1\n")
    init("--data t.csv")
    assert "--ignore patient_id leaves it out" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--data t.csv --label outcome", "add: --ignore id\n"),
        ("--data t.csv", "name the target with --label"),
        (f"{OF_PATIENTS} site born", "no column 'born'"),
        (f"{OF_PATIENTS} site --agents 13", "12 rows for 13 agents"),
        (f"{OF_PATIENTS} --split-by site --agents 3", "2 by the data, 3 by --agents"),
        (f"{OF_PATIENTS} --split-by site --hosts a=x b=y", "St-Mary, north"),
        (f"{OF_PATIENTS} site --classes ill fine", "'well' is not one of the classes"),
        (f"{OF_PATIENTS} site --holdout 20", "data.holdout"),
        (f"{OF_PATIENTS} site --loss logistc", "did you mean 'logistic'"),
        (f"{OF_PATIENTS} site --data t.csv", "given twice"),
        (f"{OF_PATIENTS} site --data other.csv", "t.csv: lacks 'age', which other.csv has"),
        ("", "--data FILE"),
        ("--loss squared --split label", "exactly one"),
        ("--loss squared --edges a:b c:d", "not connected"),
        ("--loss squared --edges absent.txt", "no edge or file"),
        ("--loss squared --graph petersen --agents 4", "10 agents"),
        ("--loss squared --degree 2", "--graph random"),
        ("--loss squared --agents 0", "choose 1 to"),
        ("--loss squared --port 65535", "port 65536"),
        ("--loss squared --hosts a:1 a:1", "its own port"),
    ],
)
def test_a_wrong_request_is_refused_and_writes_nothing(flags, message, capsys):
    write("other.csv", "dose,age,outcome\n1,2,ill\n")
    assert main(["init", "net", *flags.split()]) == 2
    assert message in capsys.readouterr().err
    assert not Path("net").exists()


@pytest.mark.parametrize("name", ["network.toml", "a2.csv"])
def test_init_never_overwrites(name, capsys):
    write(f"net/{name}", "mine")
    assert main(["init", "net", *OF_PATIENTS.split(), "site"]) == 2
    assert "never overwrites" in capsys.readouterr().err
    assert {path.name: path.read_text() for path in Path("net").iterdir()} == {name: "mine"}


def test_a_full_disk_leaves_no_half_of_a_folder(monkeypatch):
    def lines(*_):
        yield b"x,label\n"
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(shard_files._Csv, "content", lines)
    assert main(["init", "net", *OF_PATIENTS.split(), "site"]) == 1
    assert not list(Path("net").iterdir())


def sites(*texts):
    for at, text in enumerate(texts):
        write(f"s{at}.csv", text)
    return "--data " + " ".join(f"s{at}.csv" for at in range(len(texts)))


def labels_of(*labels):
    return "x,label\n" + "".join(f"1,{label}\n" for label in labels)


def refusal(flags, capsys):
    assert main(["init", "net", *shlex.split(flags)]) == 2
    return capsys.readouterr().err


@pytest.mark.parametrize("codes", [[0, 1], [0]])
def test_a_site_that_codes_the_label_as_numbers_is_refused(codes, capsys):
    words = labels_of("setosa", "virginica")
    said = refusal(sites(words, words, labels_of(*codes)), capsys)
    assert "s2.csv, row 2" in said and "code the labels alike" in said


def test_classes_are_spelled_as_in_the_first_file_that_has_them():
    flags = sites(labels_of("Barbera", "Barolo"), labels_of("BAROLO", "BAROLO", "GRIGNOLINO"))
    assert init(flags).model.classes == ("Barbera", "Barolo", "GRIGNOLINO")


def test_a_rare_look_alike_gets_a_check_line_and_a_common_one_does_not(capsys):
    init(labeled(["setosa", "type a", "type b"] * 9 + ["setossa"]))
    said = capsys.readouterr().out
    assert said.count("is rare") == 1
    assert "check     'setossa' is rare, and may be a slip for 'setosa'" in said


def test_a_class_without_rows_gets_a_check_line(capsys):
    init(f"{labeled('abab')} --classes a b c")
    assert "check     'c' has no rows" in capsys.readouterr().out


def test_ids_and_numeric_dates_get_a_check_line_and_measurements_do_not(capsys):
    ids = ["PatientID", "patient_no", "Patient No", "MRN", "visit_date", "id"]
    header = ",".join([*ids, "lipid", "NO", "update", "seen", "income", "label"])
    rows = "".join(f"{f'{at},' * 9}2024013{at},2015{at}501,{at}\n" for at in range(2))
    write("t.csv", f"{header}\n{rows}")
    init("--data t.csv --agents 1")
    checks = [line for line in capsys.readouterr().out.splitlines() if line.startswith("  check")]
    assert [line.split("'")[1] for line in checks] == [*ids, "seen"]


@pytest.mark.parametrize("odd", range(3))
def test_the_one_site_that_names_a_column_differently_is_blamed(odd, capsys):
    tables = [f"{'s_w' if at == odd else 'sw'},label\n1,a\n2,b\n" for at in range(3)]
    said = refusal(sites(*tables), capsys)
    assert f"s{odd}.csv: has 's_w' where" in said and "has 'sw'" in said


def test_names_joined_by_commas_are_shown_with_spaces(capsys):
    said = refusal("--data t.csv --label outcome --ignore id,Site", capsys)
    assert "separate names with spaces: --ignore id Site" in said


def test_two_spellings_of_this_machine_get_two_ports():
    network = init("--loss squared --hosts a=localhost b=127.0.0.1")
    assert [agent.address.port for agent in network.agents.values()] == [7100, 7101]
