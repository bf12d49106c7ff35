"""The ways to run a job. A runner only moves data between what all of them share:

    batches ─ Intake ─▶ events ─ the runner's pipeline ─▶ panes ─ Estimator ─▶ results ─▶ Sinks

`finite` and `live` run those two kinds of input on this machine, and `flink` runs either on a
cluster. `launch` picks one.
"""
