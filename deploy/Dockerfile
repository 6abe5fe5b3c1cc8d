# From the repository's root: docker build -f deploy/Dockerfile -t distlineage .
FROM python:3.11-slim

# KubeRay's health probes call wget.
RUN apt-get update \
    && apt-get install --yes --no-install-recommends wget \
    && rm -rf /var/lib/apt/lists/*

COPY pyproject.toml constraints.txt README.md LICENSE /source/
COPY distlineage /source/distlineage
RUN pip install --no-cache-dir --constraint /source/constraints.txt "/source[all]" \
    && rm -rf /source \
    && useradd --create-home --uid 1000 lineage \
    && install -d -o lineage /mlflow

USER 1000
WORKDIR /home/lineage
# While this file exists, Ray does not ask cloud metadata services where it runs.
RUN echo '{}' > ray_bootstrap_config.yaml
ENV RAY_AUTH_MODE=token \
    RAY_USAGE_STATS_ENABLED=0 \
    RAY_USAGE_STATS_REPORT_URL=http://127.0.0.1:9/ \
    MLFLOW_DISABLE_TELEMETRY=true \
    NUMBA_CACHE_DIR=/home/lineage/.cache/numba

CMD ["distlineage", "--help"]
