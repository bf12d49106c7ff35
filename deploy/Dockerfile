# One image for the worker pool, the submitter and the dashboard. From the repository's root:
#
#   docker build -f deploy/Dockerfile -t probstream:0.3.0 .

FROM python:3.11-slim-bookworm AS base
RUN apt-get update \
    && apt-get install -y --no-install-recommends openjdk-17-jre-headless \
    && rm -rf /var/lib/apt/lists/*
ENV PATH=/opt/probstream/venv/bin:$PATH \
    PROBSTREAM_CACHE=/opt/probstream/cache \
    PYTHONUNBUFFERED=1

FROM base AS build
# Maven is used only if Beam's ready-made job server cannot be downloaded.
RUN apt-get update \
    && apt-get install -y --no-install-recommends maven \
    && rm -rf /var/lib/apt/lists/*
COPY . /src
ARG FLINK_VERSION=2.1
RUN python -m venv /opt/probstream/venv \
    && /opt/probstream/venv/bin/pip install --no-cache-dir "/src[flink,dashboard,notify,s3,schema-registry,sql]" \
    && /opt/probstream/venv/bin/python -m probstream.pipelines.flink.jar "$FLINK_VERSION" \
    && /opt/probstream/venv/bin/python -m probstream.pipelines.flink.loopback

FROM base
COPY --from=build /opt/probstream /opt/probstream
# The same id as the user of Flink's own image, so that the two can share a volume.
RUN useradd --create-home --uid 9999 probstream
USER 9999
WORKDIR /home/probstream
CMD ["python", "-m", "probstream.pipelines.flink.pool"]
