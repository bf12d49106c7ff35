from ..job.settings import JobSettings  # noqa
