"""The flags of a job on Flink."""

import argparse


def add_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group(
        "Flink (--runner FlinkRunner --flink_master HOST:8081)",
        "Beam's options for Flink apply, such as --parallelism N, --checkpointing_interval MS "
        "and --savepoint_path PATH. Without --flink_master, Flink runs inside this command.",
    )
    group.add_argument(
        "--detach", action="store_true", help="leave a live job running once it has started"
    )
