import shutil
import stat
from pathlib import Path

import pytest
import yaml

from p2pagent.comm.transport.keys import read_secret_key
from p2pagent.config import REFERENCE, load_network
from p2pagent.data import load_shard
from tests.deploy.sites import export, write_network, write_table

ROOT = Path(__file__).parents[2]


def document(out):
    return yaml.safe_load((out / "docker-compose.yml").read_text())


def files_of(service):
    mounts = (mount.split(":") for mount in service["volumes"] if mount.startswith("./"))
    return [
        {"source": source, "target": target}
        for source, target, options in mounts
        if target.startswith("/network/") and "ro" in options.split(",")
    ]


def container_view(out, service, root):
    """Copy what the service mounts to `root`, as Compose would show it."""
    for mount in files_of(service):
        target = root / mount["target"].replace("$$", "$").lstrip("/")
        target.parent.mkdir(parents=True, exist_ok=True)
        shutil.copyfile(out / mount["source"].replace("$$", "$"), target)
    return root / service["command"][1].replace("$$", "$").lstrip("/")


@pytest.fixture
def checkout(tmp_path):
    for folder in ("p2pagent/reference", "topologies"):
        shutil.copytree(ROOT / folder, tmp_path / folder)
    for file in ("p2pagent/__main__.py", "Dockerfile"):
        shutil.copy(ROOT / file, tmp_path / file)
    return tmp_path


def test_the_repositorys_compose_file_is_the_export(checkout):
    before = set(checkout.iterdir())
    assert export("compose", checkout / "topologies/compose.toml", checkout, "--distance") == 0
    [written] = set(checkout.iterdir()) - before
    assert written.read_text() == (ROOT / "docker-compose.yml").read_text()


def test_the_demo_is_the_reference_network_with_mini_batches():
    demo, reference = load_network(ROOT / "topologies/compose.toml"), load_network(REFERENCE)
    assert (demo.edges, demo.model) == (reference.edges, reference.model)
    assert demo.training == reference.training.model_copy(update={"batch_size": 32})
    for name, agent in reference.agents.items():
        assert demo.agents[name].data.read_bytes() == agent.data.read_bytes()


def test_a_dollar_in_a_path_that_is_mounted_in_place_stays_text(checkout):
    network = (checkout / "topologies/compose.toml").rename(checkout / "topologies/${A}, b.toml")
    assert export("compose", network, checkout) == 0
    service = document(checkout)["services"]["a0"]
    assert files_of(service)[0]["source"] == "./topologies/$${A}, b.toml"
    assert service["command"][1] == "/network/topologies/$${A}, b.toml"


def test_a_file_with_loopback_addresses_is_rewritten_even_in_the_checkout(checkout):
    assert export("compose", checkout / "p2pagent/reference/network.toml", checkout) == 0
    assert str(load_network(checkout / "inputs/network.toml").agents["a3"].address) == "a3:7100"


def test_each_agent_gets_its_own_data_test_file_and_key_and_nothing_else(tmp_path):
    write_table(tmp_path / "site" / "test $1.c$v", seed=9, rows=7)
    odd = {"data": "../far: ${AWAY}.csv", "test": "test $1.c$v", "bind": "127.0.0.1:7000"}
    path = write_network(tmp_path / "site", keys=True, agents={"a1": odd, "a2": {"address": None}})
    out, original = tmp_path / "out", load_network(path)
    assert export("compose", path, out) == 0
    services = document(out)["services"]
    for name, count in {"a0": 3, "a1": 4, "a2": 3}.items():
        seen = container_view(out, services[name], tmp_path / name)
        network = load_network(seen)
        assert (load_shard(network, name).train.rows == load_shard(original, name).train.rows).all()
        key = read_secret_key(network, name, seen.parent)
        assert key == read_secret_key(original, name, path.parent)
        assert len(files_of(services[name])) == count
        assert services[name]["volumes"][count:] == [
            f"./results/{name}:/results/{name}:rw,z",
            "states:/states",
        ]
    assert [str(agent.address) for agent in network.agents.values()] == [
        "a0:7100",
        "a1:7100",
        "None",
    ]
    assert network.agents["a1"].bind is None
    assert not network.insecure
    assert len(files_of(services["summary"])) == len(files_of(services["prepare"])) == 1


def test_the_summary_gets_the_tables_on_request_but_never_a_key(tmp_path):
    path = write_network(tmp_path, keys=True)
    assert export("compose", path, tmp_path / "out", "--distance") == 0
    summary = document(tmp_path / "out")["services"]["summary"]
    assert [Path(each["source"]).suffix for each in files_of(summary)] == [".toml", *[".csv"] * 3]
    assert summary["network_mode"] == "none"


def test_a_containers_user_can_read_a_key_and_the_hosts_other_users_cannot(tmp_path):
    assert export("compose", write_network(tmp_path, keys=True), tmp_path / "out") == 0
    assert stat.S_IMODE((tmp_path / "out/inputs").stat().st_mode) == 0o700
    assert stat.S_IMODE((tmp_path / "out/inputs/agents/a0/key.secret").stat().st_mode) == 0o644
    assert stat.S_IMODE((tmp_path / "a0.secret").stat().st_mode) == 0o600


@pytest.mark.parametrize("keys", [False, True])
def test_links_stay_internal_and_a_lack_of_keys_is_said(tmp_path, capsys, keys):
    out = tmp_path / "out"
    assert export("compose", write_network(tmp_path, keys=keys), out) == 0
    assert ("not encrypted" in capsys.readouterr().out) != keys
    assert ("not encrypted" in (out / "docker-compose.yml").read_text()) != keys
    assert load_network(out / "inputs/network.toml").insecure != keys
    assert document(out)["networks"] == {"links": {"internal": True}}
    assert not any("ports" in service for service in document(out)["services"].values())


def test_a_folder_that_docker_cannot_mount_is_refused(tmp_path, capsys):
    assert export("compose", write_network(tmp_path), tmp_path / "a:b") == 2
    assert "change --out" in capsys.readouterr().err


def test_every_bind_mount_has_the_shared_selinux_label():
    for service in document(ROOT)["services"].values():
        binds = set(service["volumes"]) - {"states:/states"}  # Docker labels a volume itself.
        assert {mount.split(":")[2] for mount in binds} <= {"ro,z", "rw,z"}


def test_a_path_with_a_colon_is_copied_even_in_the_checkout(checkout):
    network = (checkout / "topologies/compose.toml").rename(checkout / "topologies/a:b.toml")
    assert export("compose", network, checkout) == 0
    assert files_of(document(checkout)["services"]["a0"])[0]["source"] == "./inputs/network.toml"


def test_compose_itself_waits_for_no_agents_exit():
    for name, service in document(ROOT)["services"].items():
        awaited = service.get("depends_on", {}).items()
        assert {n for n, how in awaited if how["condition"] != "service_started"} <= {"prepare"}, (
            name
        )


@pytest.mark.parametrize(
    ("settings", "published"),
    [
        ({}, "127.0.0.1:7101:7100"),
        ({"address": "localhost:7200"}, "127.0.0.1:7200:7100"),
        ({"address": "a1.example:7200"}, "7200:7100"),
        ({"address": "a1.example:7200", "bind": "127.0.0.2:7300"}, "127.0.0.2:7300:7100"),
    ],
)
def test_an_agent_left_out_needs_no_files_and_only_its_neighbor_is_published(
    tmp_path, settings, published
):
    path = write_network(tmp_path, keys=True, agents={"a1": settings})
    for own in tmp_path.glob("a2.*"):
        own.unlink()
    assert export("compose", path, tmp_path / "out", "--without", "a2") == 0
    services = document(tmp_path / "out")["services"]
    assert list(services) == ["prepare", "a0", "a1", "summary"]
    assert (services["a1"]["ports"], services["a0"]["networks"]) == ([published], ["links"])


@pytest.mark.parametrize(
    ("flags", "agents", "message"),
    [
        ("--without a7", {}, "a7"),
        ("--without a0 --without a1 --without a2", {}, "leave at least one"),
        ("--without a2 --distance", {}, "--distance needs every table"),
        ("--without a0", {}, "remove agents.a0.address"),
        ("--without a2", {"a1": {"address": None}}, "give a1 an address"),
        ("--without a2", {"a1": {"address": "127.0.0.1:0"}}, "write a fixed one"),
        ("--without a2", {"a1": {"address": "a1.example:7100"}}, "p2pagent keygen"),
        (
            "--without a1",
            {"a1": {"address": None}, "a2": {"address": "127.0.0.2:7100"}},
            "different ports",
        ),
    ],
)
def test_an_agent_that_could_not_join_is_not_left_out(tmp_path, capsys, flags, agents, message):
    path = write_network(tmp_path, agents=agents)
    assert export("compose", path, tmp_path / "out", *flags.split()) == 2
    assert message in capsys.readouterr().err


def test_a_relay_does_not_run_the_users_own_program(tmp_path):
    agents = {"a1": {"relay": True, "data": None}}
    path = write_network(tmp_path, model={"loss": "external"}, agents=agents)
    (script := tmp_path / "train.py").touch()
    assert export("compose", path, tmp_path / "out", "--", "python", str(script)) == 0
    services = document(tmp_path / "out")["services"]
    assert services["a0"]["command"] == ["-m", "train"]
    assert "agent" in services["a1"]["command"] and "train" not in services["a1"]["command"]


def test_a_users_own_program_serves_metrics_too(tmp_path, capsys):
    path = write_network(tmp_path, model={"loss": "external"})
    (script := tmp_path / "train.py").touch()
    flags = ("--metrics", "9100", "--", "python", str(script))
    assert export("compose", path, tmp_path / "out", *flags) == 0
    service = document(tmp_path / "out")["services"]["a0"]
    assert service["environment"]["P2PAGENT_METRICS"] == "0.0.0.0:9100"
    assert service["ports"] == ["127.0.0.1::9100"]
    assert "no published port" not in capsys.readouterr().out
