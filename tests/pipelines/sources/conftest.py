import pytest

from support.reading import follow, read_files


@pytest.fixture
def read(tmp_path):
    """Read text both as a finite file and as a followed one, which must agree."""

    def both(data, flags="", timed=False):
        data = data.encode() if isinstance(data, str) else data
        (path := tmp_path / "input").write_bytes(data)
        finite = read_files(path, flags=flags, timed=timed)
        assert follow(data, flags, timed).outcome == finite.outcome
        return finite

    return both
