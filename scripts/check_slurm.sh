#!/usr/bin/env bash
# Check on a real Slurm that every cluster route gives the same bytes as one process.
# Usage: scripts/with_slurm.sh scripts/check_slurm.sh, with bids-dhlmm on the PATH.
# With IMAGE set (see check_container.sh), the array route runs in that image, under podman.
set -euo pipefail
repository=$(cd "$(dirname "$0")/.." && pwd)
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
cd "$scratch"
python -c "import pathlib, bids_dhlmm.simulate.dataset as d; d.write_dataset(pathlib.Path('data'), 6)"
printf 'onset\tduration\ttrial_type\n10\t60\ta\n80\t60\tb\n150\t60\tb\n220\t60\ta\n' > data/task-rest_events.tsv
options=(--atlas "$scratch/data/sourcedata" --conditions a b --inference moderated --question task --graph --individual)
edges=group/task/task-rest_atlas-Demo_contrast-bvsa_desc-ggm_edges.tsv
bids-dhlmm data one group "${options[@]}" --nprocs 1 --n-blocks 1 2> /dev/null

drain() {
    timeout 900 bash -c 'while squeue --noheader | grep -q .; do sleep 1; done'
}

echo "Through Nipype's SLURM plugin, cancelling one block:"
through_plugin() {
    bids-dhlmm data plugin group "${options[@]}" --n-blocks 3 -w work \
        --use-plugin "$repository/examples/slurm/plugin.yml" 2> plugin.log
}
through_plugin &
app=$!
until job=$(squeue --noheader --states RUNNING --format '%i %j' | awk '/ block_2\./ {print $1}'); [ -n "$job" ]; do
    kill -0 "$app" || { cat plugin.log; exit 1; }
    sleep 0.2
done
scancel "$job"
code=0
wait "$app" || code=$?
grep error: plugin.log
test "$code" = 75
test ! -e "plugin/$edges"
through_plugin
grep 'Reusing 2 finished blocks' plugin.log
cmp "one/$edges" "plugin/$edges"

echo "Through a plugin that submits and returns:"
for _ in extraction fit results; do
    code=0
    bids-dhlmm data graph group "${options[@]}" --use-plugin SLURMGraph 2> graph.log || code=$?
    drain
done
test "$code" = 0
cmp "one/$edges" "graph/$edges"

echo "Through job arrays:"
APP=bids-dhlmm
if [ -n "${IMAGE-}" ]; then
    mkdir arrays
    APP="podman --runtime runc run --rm --pull never --ulimit nofile=4096 --ulimit nproc=4096 --network none --read-only"
    APP+=" --env 'OPENBLAS_*'"  # Other BLAS kernels than the host's would round differently.
    APP+=" --volume $scratch/data:$scratch/data:ro --volume $scratch/arrays:$scratch/arrays $IMAGE"
fi
APP=$APP BLOCKS=3 CPUS=1 MEMORY_MB=2000 "$repository/examples/slurm/submit.sh" data arrays "${options[@]}"
drain
grep 'Reusing 6 finished runs' arrays/logs/slurm/pilot-*.log
grep 'Reusing 3 finished blocks' arrays/logs/slurm/merge-*.log
cmp "one/$edges" "arrays/$edges"
echo "All routes passed."
