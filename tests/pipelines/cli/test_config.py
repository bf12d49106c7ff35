"""`--config`: a job in a TOML file. The contract suite compares it with the other entries."""

import inspect
from pathlib import Path

import pytest

from probstream.pipelines import summarize
from probstream.pipelines.cli.run import job_from
from probstream.pipelines.job.config_file import with_config_file
from probstream.pipelines.job.options import Options
from support.cli import call


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("a.csv").write_text("site,kind,value,prob\neu,x,1,0.5\nus,x,1,0.25\n")
    Path("b.csv").write_text("site,kind,value,prob\neu,x,1,0.125\n")


def config(text):
    Path("job.toml").write_text(text)
    return "--config", "job.toml"


def counts(outcome):
    return {row["key"]: row["count"] for row in outcome.rows}


def test_flags_and_inputs_on_the_command_line_override_the_file():
    flags = config('inputs = ["a.csv"]\nkey = ["site"]\n')
    assert counts(call("run", *flags)) == {"eu": 0.5, "us": 0.25}
    assert counts(call("run", *flags, "--key", "kind")) == {"x": 0.75}
    assert counts(call("run", *flags, "b.csv")) == {"eu": 0.125}


def test_summarize_takes_the_file_too():
    config('inputs = ["a.csv"]\nkey = "site"\n')
    assert summarize("b.csv", config="job.toml")["key"].to_pylist() == ["eu"]
    assert summarize("b.csv", config=Path("job.toml"), key="kind")["key"].to_pylist() == ["x"]


def test_variables_come_from_the_environment_and_stay_text(monkeypatch):
    monkeypatch.setenv("SITE", 'eu"\nstrict = true ${OTHER}')
    monkeypatch.setenv("TOP", "3")
    config('where = {site = "${SITE}"}\ntop = "${TOP}"\nkey = ["$${SITE}", "$SITE"]\n')
    options = Options(**with_config_file({"config": "job.toml"}))
    assert options.where == (("site", 'eu"\nstrict = true ${OTHER}'),)
    assert (options.top, options.key, options.strict) == (3, ("${SITE}", "$SITE"), False)


def test_beams_options_are_keys_too():
    config(
        'inputs = "a.csv"\nrunner = "flink"\nparallelism = 4\noperator_chaining = false\n'
        'streaming = true\nsave_main_session = false\nexperiments = ["a", "b"]\n'
    )
    job = job_from(with_config_file({"config": "job.toml"}), ["--parallelism", "2"])
    assert (job.inputs, job.runner) == (("a.csv",), "FlinkRunner")
    assert job.beam_flags == (
        *("--runner=flink", "--operator_chaining=false", "--streaming"),
        *("--experiments=a", "--experiments=b", "--parallelism=2"),
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('output = "postgresql://me:${NO_SUCH}@db/x"', "uses ${NO_SUCH}; set that"),
        ("window = 1m", "is not TOML"),
        ('windw = "1m"', "unknown argument windw; did you mean window?"),
        ('input = ["a.csv"]', "did you mean inputs?"),
        ("time-unit = 's'", "did you mean time_unit?"),
        ("[job]\nwindow = '1m'", "unknown argument job"),
        ('strict = "no"', "--strict takes True or False"),
        ("top = 1.5", "--top takes a whole number"),
        ("window = true", "--window takes a number"),
        ("truth = ['a', 'b']", "--truth takes one value"),
        ("where = [['a']]", "--where "),
        ("inputs = {a = 1}", "inputs takes"),
        ("config = 'other.toml'", "names another"),
    ],
)
def test_a_wrong_file_is_refused_with_its_cause(text, message):
    outcome = call("run", *config(text), *["a.csv"] * ("inputs" not in text))
    assert (outcome.code, outcome.stdout) == (2, "")
    assert message in outcome.stderr


def test_a_missing_file_is_named():
    assert "cannot read --config no.toml: No such file" in call("run", "--config=no.toml").stderr


def test_a_password_is_in_no_repr(monkeypatch):
    monkeypatch.setenv("PASSWORD", "sesame")
    url = '"postgresql://me:${PASSWORD}@db/x"'
    config(f'inputs = "a.csv"\noutput = {url}\nrejects = {url}\nalert = "count>1"\nalerts = {url}')
    job = job_from(with_config_file({"config": "job.toml"}), [])
    assert "sesame" in job.output[0]
    assert "sesame" not in repr(job)


def test_summarize_shows_every_flag_of_run_as_a_keyword():
    shown = call("run", "--help").stdout
    keywords = list(inspect.signature(summarize).parameters)[1:]
    assert len(keywords) > 60
    assert [name for name in keywords if f"--{name.replace('_', '-')}" not in shown] == []
