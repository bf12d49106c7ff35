"""Options of Beam's Flink runner that its Python side does not know, and their types."""

from __future__ import annotations

JAVA_FLAGS: dict[str, type] = {
    "--allow_non_restored_state": bool,
    "--auto_watermark_interval": int,
    "--checkpoint_timeout_millis": int,
    "--checkpointing_interval": int,
    "--checkpointing_mode": str,
    "--disable_metrics": bool,
    "--execution_mode_for_batch": str,
    "--execution_retry_delay": int,
    "--externalized_checkpoints_enabled": bool,
    "--fail_on_checkpointing_errors": bool,
    "--faster_copy": bool,
    "--finish_bundle_before_checkpointing": bool,
    "--flink_conf_dir": str,
    "--latency_tracking_interval": int,
    "--max_bundle_size": int,
    "--max_bundle_time_mills": int,
    "--min_pause_between_checkpoints": int,
    "--num_concurrent_checkpoints": int,
    "--number_of_execution_retries": int,
    "--object_reuse": bool,
    "--operator_chaining": bool,
    "--retain_externalized_checkpoints_on_cancellation": bool,
    "--savepoint_path": str,
    "--shutdown_sources_after_idle_ms": int,
    "--state_backend": str,
    "--state_backend_storage_path": str,
}
