import base64
import os
import stat
import subprocess

import kubernetes_validate
import pytest
import yaml

from p2pagent.comm.transport.keys import read_secret_key
from p2pagent.config import load_network
from p2pagent.data import load_shard
from tests.deploy.sites import export, write_network, write_table

HOSTS = {"Zürich": "zurich", "y": "y", "1e3": "agent-1e3"}
LARGE_ROWS = 11_000


@pytest.fixture(scope="module")
def out(tmp_path_factory):
    folder = tmp_path_factory.mktemp("site")
    path = write_network(folder, list(HOSTS), keys=True, agents={"y": {"test": "$(t).csv"}})
    write_table(folder / "$(t).csv", seed=9, rows=7)
    write_table(folder / "y.csv", seed=1, rows=LARGE_ROWS)
    assert export("kubernetes", path, folder / "out", "--image", "registry.example/p2p:1") == 0
    return folder / "out"


@pytest.fixture(scope="module")
def with_metrics(tmp_path_factory):
    path = write_network(tmp_path_factory.mktemp("site"), keys=True)
    assert export("kubernetes", path, path.parent / "out", "--metrics", "9100") == 0
    return path.parent / "out"


def objects(out, pattern="manifests/*"):
    found = (each for path in out.glob(pattern) for each in yaml.safe_load_all(path.read_bytes()))
    return {(each["kind"], each["metadata"]["name"]): each for each in found}


def pod_of(out, host):
    return objects(out)["Job", host]["spec"]["template"]


def pod_view(out, host, root):
    """Lay out the files that the agent's container mounts, and return its network file."""
    known, pod = objects(out), pod_of(out, host)["spec"]
    volumes = {volume["name"]: volume for volume in pod["volumes"]}
    [container] = pod["containers"]
    for mount in filter(lambda mount: "subPath" in mount, container["volumeMounts"]):
        match volumes[mount["name"]]:
            case {"configMap": {"name": name}}:
                content = base64.b64decode(known["ConfigMap", name]["binaryData"][mount["subPath"]])
            case {"secret": {"secretName": name}}:
                content = base64.b64decode(known["Secret", name]["data"][mount["subPath"]])
            case {"persistentVolumeClaim": {"claimName": name}}:
                assert ("PersistentVolumeClaim", name) in known
                content = (out / "inputs/agents" / host / mount["subPath"]).read_bytes()
        target = root / mount["mountPath"].lstrip("/")
        target.parent.mkdir(parents=True, exist_ok=True)
        target.write_bytes(content)
    return root / container["args"][1].lstrip("/")


@pytest.mark.slow
@pytest.mark.parametrize("version", ["1.31", kubernetes_validate.utils.latest_version()])
def test_every_object_fits_the_api_schema(out, with_metrics, version):
    found = objects(out, "*/*.yaml")
    assert len(found) == 20
    for each in [*found.values(), *objects(with_metrics).values()]:
        kubernetes_validate.validate(each, version, strict=True)
    found["Job", "y"]["spec"]["template"]["spec"]["restartPolcy"] = "Never"
    with pytest.raises(kubernetes_validate.ValidationError):
        kubernetes_validate.validate(found["Job", "y"], version, strict=True)


@pytest.mark.parametrize("name", HOSTS)
def test_a_pod_has_its_own_files_and_no_others(out, tmp_path, name):
    path = pod_view(out, HOSTS[name], tmp_path)
    network, original = load_network(path), load_network(out.parent / "network.toml")
    assert (load_shard(network, name).train.rows == load_shard(original, name).train.rows).all()
    assert read_secret_key(network, name, tmp_path) == read_secret_key(original, name, out.parent)
    assert [each.name for each in (path.parent / "agents").iterdir()] == [HOSTS[name]]
    assert pod_of(out, HOSTS[name])["spec"]["containers"][0]["args"][2] == name


def test_an_agents_address_is_a_service_that_only_its_neighbors_may_reach(out, tmp_path):
    network, known = load_network(pod_view(out, "y", tmp_path)), objects(out)
    for name, agent in network.agents.items():
        host = agent.address.host
        service, policy = known["Service", host]["spec"], known["NetworkPolicy", host]["spec"]
        assert service["selector"].items() <= pod_of(out, HOSTS[name])["metadata"]["labels"].items()
        assert policy["podSelector"]["matchLabels"] == service["selector"]
        [rule] = policy["ingress"]
        admitted = rule["from"][0]["podSelector"]["matchExpressions"][0]["values"]
        assert admitted == [HOSTS[neighbor] for neighbor in network.graph.neighbors[name]]
        assert service["ports"][0]["port"] == rule["ports"][0]["port"] == agent.address.port


def test_the_files_with_keys_and_data_are_private(out):
    for folder in ("manifests", "inputs"):
        assert stat.S_IMODE((out / folder).stat().st_mode) == 0o700


def stand_ins(out, host, folder):
    """For kubectl, which runs the command here, and for sleep, which gives up.

    Returns a function that uploads, and one that says whether the agent may start.
    """
    programs = {
        "kubectl": f'[ "$1 $2 $5" = "-n lab job/{host}" ] && shift 10 && sh -c "$(echo "$1" | '
        f"sed 's|/uploads|{folder}|')\"",
        "sleep": '[ "$1" = 2 ] || kill $PPID',
    }
    for name, script in programs.items():
        (folder / name).write_text(f"#!/bin/sh\n{script}\n")
        (folder / name).chmod(0o755)
    environment = {"PATH": f"{folder}{os.pathsep}{os.environ['PATH']}"}
    [waiter] = pod_of(out, host)["spec"]["initContainers"]
    command = [word.replace("/uploads", str(folder)) for word in waiter["command"]]
    return (
        lambda: subprocess.run(["sh", out / "upload.sh", "-n", "lab"], env=environment, check=True),
        lambda: subprocess.run(command, env=environment).returncode == 0,
    )


def test_a_large_table_is_uploaded_and_its_agent_waits_for_all_of_it(out, tmp_path):
    assert set(objects(out)["Secret", "y-inputs"]["data"]) == {"test.csv", "key.secret"}
    assert "initContainers" not in pod_of(out, "zurich")["spec"]
    upload, lets_the_agent_start = stand_ins(out, "y", tmp_path)
    assert not lets_the_agent_start()
    (tmp_path / "data.csv").write_bytes((out.parent / "y.csv").read_bytes()[:-1])
    assert not lets_the_agent_start()
    upload()
    assert lets_the_agent_start()


def test_a_users_own_program_runs_with_its_folder_and_a_relay_without(tmp_path):
    agents = {"a0": {"data": "images/cats/1.csv"}, "a1": {"relay": True, "data": None}}
    path = write_network(tmp_path, keys=True, model={"loss": "external"}, agents=agents)
    path.write_text(path.read_text().replace("images/cats/1.csv", "images"))
    (script := tmp_path / "train.py").touch()
    out = tmp_path / "out"
    assert export("kubernetes", path, out, "--", "python", str(script), "$(A)") == 0
    for each in objects(out).values():
        kubernetes_validate.validate(each, "1.31", strict=True)
    [site], [relay] = (pod_of(out, host)["spec"]["containers"] for host in ("a0", "a1"))
    assert site["command"] == ["python", "-m", "train", "$$(A)"] and relay["args"][0] == "agent"
    variables = {each["name"]: each["value"] for each in site["env"]}
    assert (variables["P2PAGENT_NAME"], variables["P2PAGENT_STOPPED_EXIT_CODE"]) == ("a0", "143")
    assert variables["P2PAGENT_DATA"] in [mount["mountPath"] for mount in site["volumeMounts"]]
    (volume := tmp_path / "volume").mkdir()
    upload, lets_the_agent_start = stand_ins(out, "a0", volume)
    assert not lets_the_agent_start()
    upload()
    assert lets_the_agent_start()
    assert (volume / "data/cats/1.csv").read_bytes() == (
        tmp_path / "images/cats/1.csv"
    ).read_bytes()


def test_a_network_without_keys_is_refused_unless_it_says_insecure(tmp_path, capsys):
    assert export("kubernetes", write_network(tmp_path), tmp_path / "out") == 2
    assert "p2pagent keygen" in capsys.readouterr().err
    assert export("kubernetes", write_network(tmp_path, insecure=True), tmp_path / "out") == 0
    assert "not encrypted" in capsys.readouterr().out


def test_a_deleted_pod_is_replaced_and_an_agents_own_verdict_fails_the_job(out):
    job = objects(out)["Job", "y"]["spec"]
    *_, flag, stopped = job["template"]["spec"]["containers"][0]["args"]
    assert flag == "--stopped-exit-code"

    def action(code):
        """Of the first rule that matches a pod without conditions."""
        rules = job["podFailurePolicy"]["rules"]
        return next(
            r["action"] for r in rules if code in r.get("onExitCodes", {}).get("values", ())
        )

    assert [action(code) for code in (int(stopped), 1, 2, 3)] == ["Ignore", *["FailJob"] * 3]


def test_every_container_has_what_a_quota_demands_and_memory_follows_the_table(out):
    pods = [pod_of(out, host) for host in HOSTS.values()] + [*objects(out, "readers/*").values()]
    for pod in (each["spec"] for each in pods):
        for container in pod["containers"] + pod.get("initContainers", []):
            amounts = container["resources"]
            assert set(amounts["requests"]) == set(amounts["limits"]) == {"cpu", "memory"}

    def mebibytes(host):
        limits = pod_of(out, host)["spec"]["containers"][0]["resources"]["limits"]
        return int(limits["memory"].removesuffix("Mi"))

    assert mebibytes("y") > mebibytes("zurich")


def test_deleting_the_manifests_keeps_the_results(out):
    claims = {("PersistentVolumeClaim", f"{host}-results") for host in HOSTS.values()}
    assert set(objects(out, "volumes/*")) == claims
    assert not claims & set(objects(out))


def test_metrics_are_served_announced_and_admitted(with_metrics):
    pod = pod_of(with_metrics, "a0")
    [container] = pod["spec"]["containers"]
    assert "--metrics 0.0.0.0:9100" in " ".join(container["args"])
    assert container["ports"] == [{"name": "metrics", "containerPort": 9100}]
    assert pod["metadata"]["annotations"]["prometheus.io/port"] == "9100"
    links, metrics = objects(with_metrics)["NetworkPolicy", "a0"]["spec"]["ingress"]
    assert "from" in links and metrics == {"ports": [{"protocol": "TCP", "port": 9100}]}
