#!/usr/bin/env bash
# Fit 3,000 subjects × 200 regions on a Slurm that kills any job above MEMORY_MB, by default less than a
# quarter of what the fit needs in memory. Usage: scripts/with_slurm.sh scripts/check_slurm_memory.sh
set -euo pipefail
repository=$(cd "$(dirname "$0")/.." && pwd)
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
cd "$scratch"
limit=${MEMORY_MB:-700}
job() {
    sbatch --wait --quiet --cpus-per-task 1 --mem "$limit" --output "$1.log" "${@:3}" --wrap "$2"
}
if job greedy "python -c 'import time; held = b\"x\" * (2 * $limit * 2**20); time.sleep(20)'"; then
    echo "This Slurm does not enforce the limit." >&2
    exit 1
fi
PYTHONPATH=$repository python -c \
    "import pathlib, benchmarks.growth as g; g.write_cohort(pathlib.Path('data'), 3000, 60, 200)"

# No --mem-mb: the app reads the job's limit.
app="bids-dhlmm data out group --timeseries-pattern {participant}.npy --tr 2.5 --n-blocks 4"
trap 'tail -n 3 ./*.log; rm -rf "$scratch"' EXIT
job pilot "$app --block 0"
job block-%a "$app --block \$SLURM_ARRAY_TASK_ID" --array 1-4
job merge "$app"
grep 'Reusing 4 finished blocks' merge.log
test "$(wc -l < out/group/task-unknown_atlas-unknown_desc-ggm_edges.tsv)" = 19901
echo "Every job kept within $limit MB."
