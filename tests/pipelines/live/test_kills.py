"""A checkpointed job through `kill -9`. benchmarks/recovery.py does the same a hundred times."""

import pytest

from support.kills import MOMENTS, WINDOWS, Logs, Topic, differences, trial


@pytest.mark.slow
def test_every_output_is_an_unbroken_runs_after_a_kill_at_each_moment(tmp_path):
    outputs = trial(Logs(tmp_path / "logs"), "sliding", tmp_path, len(MOMENTS), seed=0)
    assert differences(*outputs) == []


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "kind"), list(enumerate(WINDOWS, 1)))
@pytest.mark.parametrize("origin", ["files", "kafka"])
def test_each_kind_of_input_and_window(request, tmp_path, origin, kind, seed):
    if origin == "files":
        source = Logs(tmp_path / "logs")
    else:
        source = Topic(request.getfixturevalue("topic")(2))
    assert differences(*trial(source, kind, tmp_path, len(MOMENTS), seed)) == []
