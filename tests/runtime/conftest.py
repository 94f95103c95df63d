import pytest

from tests.runtime.ends import End


@pytest.fixture
def end():
    """Makes ends, and closes them after the test."""
    made = []

    def make(*arguments, **options):
        made.append(End(*arguments, **options))
        return made[-1]

    yield make
    for each in made:
        each.transport.close()
