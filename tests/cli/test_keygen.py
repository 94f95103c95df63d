import stat
import tomllib

import pytest
import zmq

from p2pagent.cli import main


def test_it_writes_private_secrets_and_prints_their_public_keys_as_toml(tmp_path, capsys):
    assert main(["keygen", "a0", "site.b", "--out", str(tmp_path / "keys")]) == 0
    output = capsys.readouterr()
    agents = tomllib.loads(output.out)["agents"]
    for name in ("a0", "site.b"):
        path = tmp_path / "keys" / f"{name}.secret"
        secret = path.read_text().splitlines()[-1]
        assert stat.S_IMODE(path.stat().st_mode) == 0o600
        assert zmq.curve_public(secret.encode()).decode() == agents[name]["public_key"]
        assert secret not in output.out + output.err


@pytest.mark.parametrize("second", ["old", "link", "../outside"])
def test_it_writes_nothing_if_one_name_is_taken_or_bad(tmp_path, second):
    keys = tmp_path / "keys"
    keys.mkdir()
    (keys / "old.secret").write_text("precious")
    (keys / "link.secret").symlink_to(tmp_path / "target")
    before = set(tmp_path.rglob("*"))
    assert main(["keygen", "new", second, "--out", str(keys)]) == 2
    assert set(tmp_path.rglob("*")) == before
    assert (keys / "old.secret").read_text() == "precious"
