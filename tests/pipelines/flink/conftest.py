import pytest

from support.flink import script
from support.services import need


@pytest.fixture(scope="session")
def cluster():
    need("the local Flink cluster: run deploy/flink.sh up", script("status").returncode == 0)
