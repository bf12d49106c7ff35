"""Open or check one of a job's sinks, without the job."""

from probstream.pipelines.job.settings import JobSettings
from probstream.pipelines.sinks.checks import check_sinks
from probstream.pipelines.sinks.opening import Sinks


def open_outputs(targets, settings, live=False, **options):
    return Sinks(targets, settings, live, **options).open_results()


def open_output(target, settings, live=False, **options):
    return open_outputs([target], settings, live, **options)


def open_rejects(target, live=False):
    return Sinks([], JobSettings(), live, rejects=target).open_rejects()


def check_outputs(targets, settings, inputs, live=False, **options):
    check_sinks(Sinks(targets, settings, live, **options), inputs)
