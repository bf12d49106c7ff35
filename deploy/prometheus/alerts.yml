# The lengths suit windows of about a minute and the default --checkpoint-every.
groups:
  - name: probstream
    rules:
      - alert: ProbstreamDown
        expr: up{job="probstream"} == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: The job does not answer.

      - alert: ProbstreamStuck
        expr: probstream_healthy == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: An output or a broker is down or blocked. /healthz and the job's log say which.

      - alert: ProbstreamFallingBehind
        expr: >
          min_over_time(probstream_backlog_messages[5m])
            > min_over_time(probstream_backlog_messages[5m] offset 5m) > 0
          or min_over_time(probstream_backlog_bytes[5m])
            > min_over_time(probstream_backlog_bytes[5m] offset 5m) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: The backlog of {{ $labels.partition }}{{ $labels.file }} keeps growing.

      # A quiet input leaves the watermark where it is, so this asks for records too.
      - alert: ProbstreamResultsOverdue
        expr: >
          probstream_watermark_age_seconds > 600
          and delta(probstream_watermark_age_seconds[5m]) > -60
          and rate(probstream_records_read_total[5m]) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Records arrive, but windows close late or not at all. The log names what holds them.

      - alert: ProbstreamCheckpointOld
        expr: time() - probstream_last_checkpoint_timestamp_seconds > 300
        labels: {severity: warning}
        annotations:
          summary: No checkpoint has been saved for five minutes.

      - alert: ProbstreamRecordsRefused
        expr: >
          rate(probstream_records_rejected_total[10m]) + rate(probstream_records_late_total[10m])
            > 0.01 * rate(probstream_records_read_total[10m])
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: More than 1% of records are rejected or late. --rejects saves them, with reasons.
