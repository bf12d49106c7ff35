# Submits the job of config.yaml to the cluster of cluster.yaml, and ends once it is running.
#
#   kubectl apply -f deploy/kubernetes/config.yaml
#   kubectl create -f deploy/kubernetes/job.yaml
#
# A Job runs once and cannot be changed, so each call makes one under a new name. To resume a job
# that was stopped, add --savepoint_path=... to the command, and call that again.
apiVersion: batch/v1
kind: Job
metadata:
  generateName: probstream-submit-
spec:
  # A second attempt could start a second copy of the job.
  backoffLimit: 0
  ttlSecondsAfterFinished: 604800
  template:
    spec:
      restartPolicy: Never
      automountServiceAccountToken: false
      securityContext: {runAsNonRoot: true}
      volumes:
        - name: job
          configMap: {name: probstream-job}
      containers:
        - name: submit
          image: probstream:0.3.0
          command: ["probstream", "run", "--config=/etc/probstream/job.toml", "--detach"]
          volumeMounts:
            - {name: job, mountPath: /etc/probstream, readOnly: true}
          envFrom:
            - secretRef: {name: probstream}
          resources:
            requests: {cpu: "1", memory: 2Gi}
            limits: {memory: 2Gi}
          securityContext:
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
