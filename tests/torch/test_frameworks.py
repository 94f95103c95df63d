"""The real frameworks, as real processes."""

import re
import subprocess
import sys

import pytest

from tests.runtime.sites import ROOT, Process, Sites
from tests.torch.sites import safetensors

pytestmark = pytest.mark.torch

PROGRAM = "tests.torch.programs"
ENDING = r"ends as (\w+) with (\w+) at ([\d.]+)"


@pytest.fixture
def sites(tmp_path):
    with Sites(tmp_path, 3) as sites:
        sites.table |= {"model": {"loss": "external"}}
        for agent in sites.agents.values():
            del agent["data"]
        yield sites


def test_three_frameworks_train_one_model_together(sites):
    words = "a0:transformers", "a1:lightning", "a2:accelerate"
    process = sites.run("--", sys.executable, "-m", PROGRAM, *words)
    assert process.wait(600) == 0, process.output
    first, *others = re.findall(ENDING, process.output)
    assert others == [first] * 2 and first[0] == "agreed" and float(first[2]) > 0.9
    for result in map(sites.result, sites.names):
        assert result.steps == 300 and result.curves.keys() >= {"loss", "validation"}


def test_a_framework_leaves_its_loop_when_the_agent_ends(sites):
    sites.table["training"] = {"max_seconds": 2}
    sites.table |= {"edges": [], "agents": {"a0": {}}}
    for framework in ("transformers", "lightning"):
        variables = {"NETWORK": str(sites.write()), "NAME": "a0", "OUT": framework}
        environment = {f"P2PAGENT_{key}": value for key, value in variables.items()}
        process = sites.command(
            f"a0:{framework}", module=PROGRAM, env=environment | {"STEPS": "999999"}
        )
        assert process.wait(600) == 0 and "ends as limit" in process.output, process.output


def test_the_ranks_of_a_site_stay_equal(sites):
    """Only the middle site has two ranks, so that four processes do."""
    torchrun = "-m torch.distributed.run --nproc-per-node=2 --rdzv-backend=c10d"
    torchrun += " --rdzv-endpoint=127.0.0.1:0 --local-addr=127.0.0.1"
    script = f'[ $P2PAGENT_NAME = a1 ] && run="{torchrun}"; exec "$0" $run -m {PROGRAM} "$@"'
    words = "a0:accelerate", "a1:ddp", "a2:accelerate"
    process = sites.run(
        "--", "sh", "-c", f"export GLOO_SOCKET_IFNAME=lo; {script}", sys.executable, *words
    )
    assert process.wait(600) == 0, process.output
    first, *others = re.findall(ENDING, process.output)
    assert others == [first] * 3 and first[0] == "agreed" and float(first[2]) > 0.9
    one, other = re.findall(r"moments (\w{64})", process.output)
    assert one == other


def test_no_framework_is_imported_unless_it_is_used():
    program = (
        "import sys, p2pagent.torch; assert not {'transformers', 'lightning'} & {*sys.modules}"
    )
    subprocess.run([sys.executable, "-c", program], check=True)


def test_the_lora_example_gives_an_adapter_that_peft_loads(tmp_path):
    import peft

    from examples.lora import train as example

    (tmp_path / "texts").mkdir()
    for topic in example.TOPICS:
        (tmp_path / "texts" / topic).write_text("\n%\n".join(f"{k} {topic}" for k in range(99)))
    text = (ROOT / "examples/lora/network.toml").read_text()
    (tmp_path / "network.toml").write_text(re.sub(r':7\d+"', ':0"\ndata = "texts"', text))
    base = example.base_model()  # It is downloaded once, and not by three processes at a time.
    script = sys.executable, example.__file__, "--steps", "60"
    process = Process("run", "network.toml", "--", *script, cwd=tmp_path)
    try:
        assert process.wait(900) == 0, process.output
    finally:
        process.end()
    scores = re.findall(r"agreed, accuracy on all six topics ([\d.]+)%", process.output)
    assert len(scores) == 3 and len(set(scores)) == 1 and float(scores[0]) > 80
    loaded = peft.PeftModel.from_pretrained(base, tmp_path / "results/south/adapter").state_dict()
    saved = safetensors.load_file(tmp_path / "results/north/model.safetensors")
    assert all(values.equal(saved[name]) for name, values in loaded.items() if "lora_" in name)
    assert (tmp_path / "results/north/checkpoint.npz").stat().st_size < 1e6
