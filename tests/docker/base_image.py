"""The image to build on: the Dockerfile's own, or a stand-in where none can be pulled.

The stand-in is Debian with python3 and pip, and with the wheels that a build needs, fetched by
this machine's pip. A build on it therefore needs no network. Making it takes root and debootstrap.
"""

import hashlib
import re
import shutil
import subprocess
import sys
import tempfile
import tomllib
from pathlib import Path

ROOT = Path(__file__).parents[2]

_SUITE, _PYTHON = "bookworm", "3.11"
_PIP_SETTINGS = """[global]
no-index = true
find-links = /wheels
break-system-packages = true
"""


def base_image():
    usual = re.search(r"ARG BASE_IMAGE=(\S+)", (ROOT / "Dockerfile").read_text())[1]
    if _succeeds("image", "inspect", usual):
        return usual
    if not _succeeds("image", "inspect", _stand_in_tag()) and _succeeds("pull", usual):
        return usual
    return stand_in()


def stand_in():
    tag = _stand_in_tag()
    if not _succeeds("image", "inspect", tag):
        assert shutil.which("debootstrap"), "no image can be pulled; install debootstrap"
        with tempfile.TemporaryDirectory() as folder:
            _fill(Path(folder) / "root")
            _import(Path(folder) / "root", tag)
    return tag


def _requirements():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())
    return sorted(project["build-system"]["requires"] + project["project"]["dependencies"])


def _stand_in_tag():
    recipe = repr([_SUITE, _PIP_SETTINGS, _requirements()])
    return f"p2pagent-stand-in:{hashlib.sha256(recipe.encode()).hexdigest()[:12]}"


def _fill(root):
    packages = "--include=python3,python3-pip,python-is-python3"
    subprocess.run(["debootstrap", "--variant=minbase", packages, _SUITE, root], check=True)
    shutil.rmtree(root / "var/cache/apt")
    wheels = ["--only-binary=:all:", f"--python-version={_PYTHON}", f"--dest={root / 'wheels'}"]
    subprocess.run([sys.executable, "-m", "pip", "download", *wheels, *_requirements()], check=True)
    (root / "etc/pip.conf").write_text(_PIP_SETTINGS)


def _import(root, tag):
    with subprocess.Popen(["tar", "-C", root, "-c", "."], stdout=subprocess.PIPE) as archive:
        subprocess.run(["docker", "import", "-", tag], stdin=archive.stdout, check=True)


def _succeeds(*words):
    return subprocess.run(["docker", *words], capture_output=True).returncode == 0
