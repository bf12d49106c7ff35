"""The ways to run a job. A runner only moves data between what all of them share:

    batches ─ Intake ─▶ events ─ the runner's pipeline ─▶ panes ─ Estimator ─▶ results ─▶ Sinks

`batch` runs finite input on this machine, `streaming` runs live input on it, and `flink` runs
either on a cluster. `in_memory` is `batch` without Beam, for `summarize`. `launch` picks one.
"""
