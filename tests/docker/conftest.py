import secrets
import subprocess

import pytest

from tests.docker.base_image import base_image
from tests.docker.projects import Project, answers

_LAYERS = "p2pagent-test:layers"


@pytest.fixture(scope="session")
def base():
    if not answers("docker", "info"):
        pytest.skip("no Docker engine answers")
    return base_image()


@pytest.fixture(scope="session")
def images(base):
    """A tag for each purpose. One image stays, so that the next run finds its layers cached."""
    tags = {}
    yield lambda purpose: tags.setdefault(purpose, f"p2pagent-test:{secrets.token_hex(4)}")
    for tag in tags.values():
        if answers("docker", "image", "inspect", tag):
            for words in (["rmi", _LAYERS], ["tag", tag, _LAYERS], ["rmi", tag]):
                subprocess.run(["docker", *words], capture_output=True)


@pytest.fixture
def project_in(base, images):
    projects = []

    def make(folder, image):
        projects.append(Project(folder, images(image), base))
        return projects[-1]

    yield make
    for project in projects:
        project.remove()
