# One fit on a cluster that KubeRay (1.6 or later) makes for it and removes afterwards.
# Build deploy/Dockerfile, make the image available as `distlineage`, and put the run file, any
# model file and the data in a volume claimed as `distlineage-work`. Only the head mounts it. The
# data and --out may be s3:// addresses instead.
#
#   kubectl create -f deploy/rayjob.yaml
#
# Each `create` makes a job with a new name, which goes on from the last checkpoint if there is one.
apiVersion: ray.io/v1
kind: RayJob
metadata:
  generateName: distlineage-fit-
spec:
  entrypoint: distlineage fit /work/run.toml --out /work/results --resume --ray auto
  backoffLimit: 3  # a new cluster, if the head is lost
  shutdownAfterJobFinishes: true
  rayClusterSpec:
    rayVersion: "2.61.0"
    enableInTreeAutoscaling: true
    authOptions:
      mode: token
    headGroupSpec:
      serviceType: ClusterIP
      rayStartParams:
        num-cpus: "0"
      template:
        spec:
          securityContext:
            runAsNonRoot: true
            fsGroup: 1000
          containers:
            - name: head
              image: distlineage
              imagePullPolicy: IfNotPresent
              env:
                - name: MLFLOW_TRACKING_URI
                  value: sqlite:////work/mlflow.db
              resources:
                requests: {cpu: "2", memory: 4Gi}
                limits: {cpu: "2", memory: 4Gi}
              volumeMounts:
                - {name: work, mountPath: /work}
          volumes:
            - name: work
              persistentVolumeClaim:
                claimName: distlineage-work
    workerGroupSpecs:
      - groupName: workers
        replicas: 1
        minReplicas: 0
        maxReplicas: 8
        rayStartParams: {}
        template:
          spec:
            securityContext:
              runAsNonRoot: true
            containers:
              - name: worker
                image: distlineage
                imagePullPolicy: IfNotPresent
                resources:
                  requests: {cpu: "4", memory: 4Gi}
                  limits: {cpu: "4", memory: 4Gi}
