from ..job.read_options import ReadOptions, as_flags  # noqa
