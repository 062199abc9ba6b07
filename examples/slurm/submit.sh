#!/usr/bin/env bash
# Run bids-dhlmm on Slurm from a container, which cannot call sbatch itself: an array over
# participants, the pilot fit, an array over blocks of nodes, and the merge.
#
#   APP="singularity run --cleanenv -B /project bids-dhlmm.sif" \
#       ./submit.sh /project/fmriprep /project/out --atlas Schaefer200
#
# The container must see both folders under these same paths. Give a partition, an account or a time
# through Slurm's own variables: SBATCH_PARTITION, SBATCH_ACCOUNT, SBATCH_TIMELIMIT.
# If a job is lost, submit again: finished runs and blocks are reused. Prints the merge job's ID.
set -euo pipefail
: "${APP:?set APP to the command that starts the container}"
blocks=${BLOCKS:-8} cpus=${CPUS:-2} memory=${MEMORY_MB:-8000}
data=$(realpath "$1") out=$(realpath -m "$2")
shift 2
mkdir -p "$out/logs/slurm"

participants=$(mktemp "$out/logs/slurm/participants.XXXXXX")
find -L "$data" -mindepth 1 -maxdepth 1 -type d -name 'sub-*' -printf '%f\n' | sort > "$participants"
folders=$(printf '%q ' "$data" "$out")
options=$(printf '%q ' --nprocs "$cpus" --mem-mb "$memory" --n-blocks "$blocks" "$@")

submit() {  # NAME, the app's arguments, then sbatch's
    sbatch --parsable --job-name "dhlmm-$1" --cpus-per-task "$cpus" --mem "$memory" \
        --output "$out/logs/slurm/$1-%j.log" "${@:3}" <<< "#!/bin/bash
$APP $folders $2 $options" | cut -d';' -f1
}

# afterany, not afterok: one unreadable run must not hold up the rest, and each later job does
# whatever an earlier one left undone.
line="\$(sed -n \"\${SLURM_ARRAY_TASK_ID}p\" $(printf %q "$participants"))"
job=$(submit participant "participant --participant-label $line" --array "1-$(wc -l < "$participants")")
job=$(submit pilot "group --block 0" --dependency "afterany:$job")
job=$(submit block "group --block \$SLURM_ARRAY_TASK_ID" --array "1-$blocks" --dependency "afterany:$job")
submit merge group --dependency "afterany:$job"
