import psycopg
import pytest

from support.services import fresh_database, fresh_name


@pytest.fixture(scope="session")
def shared_database(postgres_port):
    with fresh_database(postgres_port) as url:
        yield url


@pytest.fixture
def postgres_store(shared_database):
    """A schema of its own, which is much quicker to make than a database."""
    name = fresh_name()
    with psycopg.connect(shared_database, autocommit=True) as connection:
        connection.execute(f"CREATE SCHEMA {name}")
    return f"{shared_database}?options=-csearch_path%3D{name}"


@pytest.fixture
def sqlite_store(tmp_path):
    return str(tmp_path / "a store?#%41.db")


@pytest.fixture(params=["sqlite", "postgres"])
def store(request):
    return request.getfixturevalue(f"{request.param}_store")
