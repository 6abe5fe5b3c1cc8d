#!/usr/bin/env bash
#SBATCH --job-name=distlineage
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=1
#SBATCH --cpus-per-task=16
#SBATCH --time=02:00:00
#SBATCH --signal=B:TERM@120
#
#   sbatch deploy/slurm.sbatch RUN.toml OUT
#
# Submit it with distlineage on PATH, from a directory that the first node can write to. Two
# minutes before the time limit the fit checkpoints and stops; submitting again resumes it.
set -euo pipefail
run=$1 out=$2

# A token for this job alone. It travels in the environment, so `ps` does not show it.
RAY_AUTH_TOKEN=$(python -c 'import secrets; print(secrets.token_hex(32))')
export RAY_AUTH_TOKEN RAY_AUTH_MODE=token RAY_USAGE_STATS_ENABLED=0
export RAY_USAGE_STATS_REPORT_URL=http://127.0.0.1:9/ MLFLOW_DISABLE_TELEMETRY=true

head=$(hostname --ip-address | cut -d' ' -f1)
port=$((20000 + SLURM_JOB_ID % 10000))

ray start --head --node-ip-address "$head" --port "$port" --num-cpus "$SLURM_CPUS_PER_TASK" \
    --include-dashboard false --block &
sleep 20
if [ "$SLURM_JOB_NUM_NODES" -gt 1 ]; then
    others=$((SLURM_JOB_NUM_NODES - 1))
    srun --nodes "$others" --ntasks "$others" --exclude "$SLURMD_NODENAME" \
        ray start --address "$head:$port" --num-cpus "$SLURM_CPUS_PER_TASK" --block &
fi

# With exec the fit gets Slurm's signal; Slurm ends Ray's processes along with the job.
cluster=(--ray "$head:$port" --workers $((SLURM_JOB_NUM_NODES * SLURM_CPUS_PER_TASK)))
if [ -e "$out/checkpoint.npz" ]; then
    exec distlineage resume "$out" "${cluster[@]}"
fi
exec distlineage fit "$run" --out "$out" "${cluster[@]}"
