# A session cluster for the Flink Kubernetes Operator. It starts TaskManagers as jobs need them,
# each with a pool of Python workers beside it. First push the image, and make the secret,
# without the newline that ends the file:
#
#   tr -d '\r\n' <password.txt | kubectl create secret generic probstream --from-file=PGPASSWORD=/dev/stdin
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: probstream-flink
spec:
  # Every Flink pod must see the same checkpoints. An object store does as well.
  accessModes: [ReadWriteMany]
  resources:
    requests: {storage: 20Gi}
---
apiVersion: flink.apache.org/v1beta1
kind: FlinkDeployment
metadata:
  name: probstream
spec:
  image: flink:2.1-java17
  flinkVersion: v2_1
  serviceAccount: flink
  flinkConfiguration:
    taskmanager.numberOfTaskSlots: "2"
    # Each job that is submitted takes about 6 MB of it, until the JobManager restarts.
    jobmanager.memory.jvm-metaspace.size: 1g
    taskmanager.memory.jvm-metaspace.size: 512m
    execution.checkpointing.dir: file:///flink-data/checkpoints
    execution.checkpointing.savepoint-dir: file:///flink-data/savepoints
    high-availability.type: kubernetes
    high-availability.storageDir: file:///flink-data/ha
    web.submit.enable: "false"
  podTemplate:
    spec:
      securityContext: {runAsNonRoot: true, runAsUser: 9999, runAsGroup: 9999, fsGroup: 9999}
      containers:
        - name: flink-main-container
          volumeMounts:
            - {name: flink-data, mountPath: /flink-data}
      volumes:
        - name: flink-data
          persistentVolumeClaim: {claimName: probstream-flink}
  jobManager:
    resource: {cpu: 1, memory: 2048m}
  taskManager:
    resource: {cpu: 1, memory: 2048m}
    podTemplate:
      spec:
        # The operator merges this list with the one above by position, so the order matters.
        containers:
          - name: flink-main-container
          - name: workers
            image: probstream:0.3.0
            envFrom:
              - secretRef: {name: probstream}
            resources:
              requests: {cpu: "2", memory: 2Gi}
              limits: {memory: 2Gi}
            securityContext:
              allowPrivilegeEscalation: false
              capabilities: {drop: [ALL]}
