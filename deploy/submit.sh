#!/usr/bin/env bash
# Submit a fit, or a sweep, to a Ray cluster that has distlineage installed.
#
#   deploy/submit.sh fit|sweep FILE.toml OUT [OPTION...]
#
# The folder of FILE.toml, with its model file and data, is uploaded. The job runs in a temporary
# copy of it, so OUT must be an absolute path on the head node's lasting storage.
# Reads RAY_ADDRESS (default http://127.0.0.1:8265) and RAY_AUTH_TOKEN. The run is recorded at the
# cluster's MLFLOW_TRACKING_URI, or else in an mlflow.db beside OUT.
set -euo pipefail

if [ $# -lt 3 ] || [[ $1 != fit && $1 != sweep ]] || [[ $3 != /* ]]; then
    echo "usage: $0 fit|sweep FILE.toml /absolute/OUT [OPTION...]" >&2
    exit 2
fi
command=$1 file=$2 out=$3
shift 3

# Ray hands the entry point to a shell on the head node, so every word is quoted for it.
store=$(printf '%q' "sqlite:///$(dirname "$out")/mlflow.db")
words=$(printf '%q ' distlineage "$command" "./$(basename "$file")" --out "$out" --ray auto "$@")
entry="MLFLOW_TRACKING_URI=\${MLFLOW_TRACKING_URI:-$store} exec $words"

RAY_USAGE_STATS_ENABLED=0 exec ray job submit \
    --address "${RAY_ADDRESS:-http://127.0.0.1:8265}" \
    --working-dir "$(dirname "$file")" \
    -- bash -c "$entry"
