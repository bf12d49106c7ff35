"""What the command leaves out of its process."""

import os
from importlib.util import find_spec

from support.cli import spawn


def test_pandas_is_not_imported_though_it_is_installed(tmp_path):
    assert find_spec("pandas")
    (path := tmp_path / "a.csv").write_text("value,prob\n1,0.5\n")
    outcome = spawn("run", path, env=os.environ | {"PYTHONPROFILEIMPORTTIME": "1"})
    assert outcome.rows[0]["count"] == 0.5
    assert "pyarrow.lib" in outcome.stderr
    assert "pandas.core" not in outcome.stderr
