#!/usr/bin/env bash
#SBATCH --job-name=distlineage
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=1
#SBATCH --cpus-per-task=16
#SBATCH --time=02:00:00
#SBATCH --signal=B:TERM@120
#
#   sbatch deploy/slurm.sbatch RUN.toml OUT [OPTION...]
#
# Submit it with distlineage on PATH, from a directory that the first node can write to. Two
# minutes before the time limit the fit checkpoints and stops; submitting again resumes it.
set -euo pipefail
run=$1 out=$2

# A token for this job alone. It travels in the environment, so `ps` does not show it.
RAY_AUTH_TOKEN=$(python -c 'import secrets; print(secrets.token_hex(32))')
export RAY_AUTH_TOKEN RAY_AUTH_MODE=token RAY_USAGE_STATS_ENABLED=0
export RAY_USAGE_STATS_REPORT_URL=http://127.0.0.1:9/ MLFLOW_DISABLE_TELEMETRY=true

# Ray's head asks cloud metadata services where it runs, unless its home has this file.
ray_home=$(mktemp -d)
echo '{}' >"$ray_home/ray_bootstrap_config.yaml"
export PYTHONUSERBASE=${PYTHONUSERBASE:-$HOME/.local} XDG_CACHE_HOME=${XDG_CACHE_HOME:-$HOME/.cache}

head=$(hostname --ip-address | cut -d' ' -f1)
port=$((20000 + SLURM_JOB_ID % 10000))

started=()
# Slurm does not always end what a job leaves behind, and Ray's own processes end with these.
trap 'kill "${started[@]}" 2>/dev/null || true; wait; rm -rf "$ray_home"' EXIT

HOME=$ray_home ray start --head --node-ip-address "$head" --port "$port" \
    --num-cpus "$SLURM_CPUS_PER_TASK" --include-dashboard false --block &
started+=($!)
for _ in $(seq 120); do
    (: <>"/dev/tcp/$head/$port") 2>/dev/null && break
    sleep 1
done
if [ "$SLURM_JOB_NUM_NODES" -gt 1 ]; then
    others=$((SLURM_JOB_NUM_NODES - 1))
    srun --nodes "$others" --ntasks "$others" --cpus-per-task "$SLURM_CPUS_PER_TASK" \
        --exclude "$SLURMD_NODENAME" \
        ray start --address "$head:$port" --num-cpus "$SLURM_CPUS_PER_TASK" --block &
    started+=($!)
fi
ray status --address "$head:$port" >/dev/null

# The fit begins on this node, and takes up the others as they join.
distlineage fit "$run" --out "$out" --resume --ray "$head:$port" "${@:3}" &
fit=$! stopped=
trap 'stopped=1; kill "$fit"' TERM
status=0
wait "$fit" || status=$?
if [ -n "$stopped" ]; then
    status=0
    wait "$fit" || status=$?
    if [ "$status" -eq 143 ]; then
        echo "Stopped before the time limit, with a checkpoint. Submit the same line to go on."
        status=0
    fi
fi
exit "$status"
