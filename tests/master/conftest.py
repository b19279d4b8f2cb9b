import pytest


@pytest.fixture(scope="session")
def postgres():
    from tests.support.postgres import Postgres  # which needs the extra

    with Postgres() as server:
        yield server


@pytest.fixture(params=["sqlite", "postgres"])
def store(request, tmp_path):
    """The `--store` of an empty database of each kind."""
    if request.param == "sqlite":
        return str(tmp_path / "bacc-data")
    return request.getfixturevalue("postgres").new_database()
