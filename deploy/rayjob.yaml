# One fit on a cluster that KubeRay (1.6 or later) makes for it and removes afterwards.
# Build deploy/Dockerfile, make the image available as `distlineage`, and put the run file, any
# model file and the data in a volume claimed as `distlineage-work`. Only the head mounts it.
apiVersion: ray.io/v1
kind: RayJob
metadata:
  name: distlineage-fit
spec:
  entrypoint: distlineage fit /work/run.toml --out /work/results --ray auto --workers 8
  shutdownAfterJobFinishes: true
  rayClusterSpec:
    rayVersion: "2.61.0"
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
        replicas: 2
        minReplicas: 2
        maxReplicas: 2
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
