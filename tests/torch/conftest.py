import pytest


@pytest.fixture
def network():
    from tests.torch.sites import NAMES, path_of

    with path_of(NAMES) as table:
        yield table


@pytest.fixture
def where(network, tmp_path):
    """The arguments of `join` for a site."""
    return lambda site: {"network": network, "name": f"a{site}", "out": tmp_path}
