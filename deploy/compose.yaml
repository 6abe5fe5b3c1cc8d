# A Ray head, workers and MLflow on one host. Ports are published on its loopback only.
#
#   export RAY_AUTH_MODE=token RAY_AUTH_TOKEN=$(openssl rand -hex 32)
#   docker compose -f deploy/compose.yaml up --build --scale worker=2
#   distlineage submit fit my/run.toml --out first
x-node: &node
  image: distlineage
  pull_policy: never
  shm_size: 2gb
  environment:
    RAY_AUTH_MODE: token
    RAY_AUTH_TOKEN: ${RAY_AUTH_TOKEN:?set it to a long random string}
    MLFLOW_TRACKING_URI: http://mlflow:5000

services:
  # Only this one builds the image. The others wait for it, as builds of one tag collide.
  head:
    <<: *node
    pull_policy: build
    build:
      context: ..
      dockerfile: deploy/Dockerfile
    command: ray start --head --port 6379 --num-cpus 0 --dashboard-host 0.0.0.0 --block
    ports: ["127.0.0.1:8265:8265"]

  worker:
    <<: *node
    command: ray start --address head:6379 --num-cpus ${WORKER_CPUS:-2} --block
    restart: on-failure
    depends_on: [head]

  # MLflow has no authentication by default, so keep this port on loopback.
  mlflow:
    <<: *node
    environment: {}
    depends_on: [head]
    command: >
      mlflow server --host 0.0.0.0 --allowed-hosts mlflow:5000,localhost:5000,127.0.0.1:5000
      --backend-store-uri sqlite:////mlflow/mlflow.db --artifacts-destination /mlflow/artifacts
    ports: ["127.0.0.1:5000:5000"]
    volumes: ["mlflow:/mlflow"]

volumes:
  mlflow:
