"""No Docker or Kubernetes is needed here: the files are held to their schemas and to our flags."""

import re
import subprocess
import sys
from importlib import import_module
from importlib.metadata import version

import kubernetes_validate
import pytest
import yaml

from probstream.pipelines.cli import run, watch
from probstream.pipelines.cli.arguments import Parser, given_options
from probstream.pipelines.job.config_file import with_config_file
from probstream.pipelines.job.options import Options
from probstream.pipelines.runners.flink import options
from probstream.pipelines.watch.rules import Rule
from support.services import DEPLOY

GUIDE = DEPLOY.parent / "docs" / "flink.md"
SERVICES = yaml.safe_load((DEPLOY / "compose.yaml").read_text())["services"]
KINDS = {
    resource["kind"]: resource
    for path in (DEPLOY / "kubernetes").glob("*.yaml")
    for resource in yaml.safe_load_all(path.read_text())
}
FLINK = KINDS["FlinkDeployment"]["spec"]
SUBMIT = KINDS["Job"]["spec"]["template"]["spec"]["containers"][0]
MAIN, WORKERS = FLINK["taskManager"]["podTemplate"]["spec"]["containers"]
MODULES = {
    "run": "probstream.pipelines.cli.run",
    "generate": "probstream.pipelines.cli.generate",
    "dashboard": "probstream.pipelines.cli.dashboard",
    "watch": "probstream.pipelines.cli.watch",
}


def parse(command, words):
    parser = Parser()
    import_module(MODULES[command]).add_arguments(parser)
    return parser.parse_command(words)


def test_compose_follows_its_schema():
    check = ["-m", "check_jsonschema", "--builtin-schema", "vendor.compose-spec"]
    done = subprocess.run([sys.executable, *check, DEPLOY / "compose.yaml"], capture_output=True)
    assert done.returncode == 0, done.stdout


def as_pod(template):
    return {"apiVersion": "v1", "kind": "Pod", "metadata": {"name": "pod"}, **template}


@pytest.mark.parametrize(
    "resource",
    [
        KINDS["Job"],
        KINDS["ConfigMap"],
        KINDS["PersistentVolumeClaim"],
        as_pod(FLINK["podTemplate"]),
        as_pod(FLINK["taskManager"]["podTemplate"]),
    ],
    ids=["job", "config", "volume", "every-pod", "taskmanager-pod"],
)
def test_kubernetes_follows_its_schemas(resource):
    kubernetes_validate.validate(resource, kubernetes_validate.latest_version(), strict=True)


@pytest.mark.parametrize("service", ["generator", "dashboard"])
def test_commands_use_flags_that_exist(service):
    _, name, *words = SERVICES[service]["command"]
    assert parse(name, words).words == words


def compose_files():
    source, target, _ = SERVICES["job"]["volumes"][0].split(":")
    return {target: (DEPLOY / source).read_text()}


def kubernetes_files():
    (volume,), (mount,) = (
        KINDS["Job"]["spec"]["template"]["spec"]["volumes"],
        SUBMIT["volumeMounts"],
    )
    assert volume == {"name": mount["name"], "configMap": KINDS["ConfigMap"]["metadata"]}
    return {f"{mount['mountPath']}/{name}": x for name, x in KINDS["ConfigMap"]["data"].items()}


@pytest.mark.parametrize(
    ("container", "mounted"), [(SERVICES["job"], compose_files), (SUBMIT, kubernetes_files)]
)
def test_the_job_files_describe_a_live_job_on_flink(container, mounted, tmp_path):
    args = parse("run", container["command"][2:])
    (path := tmp_path / "job.toml").write_text(mounted()[args.config])
    job = run.job_from(with_config_file(given_options(args, Options) | {"config": path}), args.rest)
    assert (len(job.inputs), job.live, job.runner) == (1, True, "FlinkRunner")
    assert options.given(job.beam_flags)["flink_master"].endswith(":8081")


def test_the_watcher_of_compose_watches_the_jobs_store():
    service = SERVICES["watch"]
    source, target, _ = service["volumes"][0].split(":")
    args = parse("watch", service["command"][2:])
    assert args.config == target
    args.config = DEPLOY / source
    given = watch.options_from(args)
    assert [given.store] == with_config_file({"config": DEPLOY / "job.toml"})["output"]
    assert [Rule.parse(text).field for text in given.rule] == ["count"]
    assert "http://{}:{}/healthz".format(*given.metrics) in service["healthcheck"]["test"]


def test_images_are_of_this_release():
    images = [one["image"] for one in (*SERVICES.values(), SUBMIT, WORKERS)]
    ours = {image for image in images if image.startswith("probstream")}
    assert ours == {f"probstream:{version('probstream')}"}


def test_the_image_does_not_run_as_root():
    assert re.findall(r"^USER (\d+)$", (DEPLOY / "Dockerfile").read_text(), re.M) == ["9999"]


def test_compose_publishes_on_loopback_and_mounts_what_exists():
    for service in SERVICES.values():
        assert all(port.startswith("127.0.0.1:") for port in service.get("ports", ()))
        sources = [volume.split(":")[0] for volume in service.get("volumes", ())]
        assert all((DEPLOY / source).exists() for source in sources if source.startswith("."))


def test_compose_gives_grafana_every_variable_that_it_reads():
    provisioning = (DEPLOY / "grafana" / "provisioning").rglob("*.y*ml")
    wanted = {n for path in provisioning for n in re.findall(r"PROBSTREAM_\w+", path.read_text())}
    assert wanted
    assert wanted <= SERVICES["grafana"]["environment"].keys()


def test_workers_sit_beside_each_taskmanager():
    (network,) = {SERVICES[name]["network_mode"] for name in ("taskmanager", "workers")}
    # Whatever owns their network must have no cause to restart.
    assert SERVICES[network.removeprefix("service:")]["entrypoint"] == ["sleep", "infinity"]
    assert MAIN["name"] == FLINK["podTemplate"]["spec"]["containers"][0]["name"]
    assert WORKERS["envFrom"] == SUBMIT["envFrom"]


def test_kubernetes_keeps_checkpoints_on_the_volume():
    (mount,) = FLINK["podTemplate"]["spec"]["containers"][0]["volumeMounts"]
    places = [value for key, value in FLINK["flinkConfiguration"].items() if "dir" in key.lower()]
    assert len(places) == 3
    assert all(place.startswith(f"file://{mount['mountPath']}/") for place in places)


def test_the_job_can_be_submitted_again():
    assert KINDS["Job"]["metadata"].keys() == {"generateName"}
    for page in (GUIDE, DEPLOY / "kubernetes" / "job.yaml"):  # `apply` takes only a fixed name.
        assert re.findall(r"kubectl (\w+) -f \S+job.yaml", page.read_text()) == ["create"]


@pytest.mark.parametrize(
    "page", [GUIDE, DEPLOY / "kubernetes" / "cluster.yaml"], ids=["guide", "file"]
)
def test_the_secret_holds_the_password_alone(page, tmp_path):
    (command,) = re.findall(r"^[# ]*(.*kubectl create secret.*)", page.read_text(), re.M)
    (tmp_path / "password.txt").write_bytes(b"a b$c\r\n")
    kubectl = 'kubectl() { cat "${5#--from-file=PGPASSWORD=}"; }'
    assert (
        subprocess.check_output(["bash", "-c", f"{kubectl}; {command}"], cwd=tmp_path) == b"a b$c"
    )
