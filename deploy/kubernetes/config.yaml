# The job's options, which job.yaml mounts as a file. The password comes from the secret.
apiVersion: v1
kind: ConfigMap
metadata:
  name: probstream-job
data:
  job.toml: |
    inputs = ["kafka://kafka:9092/readings"]
    window = "1m"
    output = ["postgresql://probstream@postgres/probstream"]
    rejects = "postgresql://probstream@postgres/probstream"

    runner = "FlinkRunner"
    flink_master = "probstream-rest:8081"
    parallelism = 4
