#!/usr/bin/env bash
# Check with real DataLad that jobs and questions go on in a saved dataset, and that one job a
# person, each in a clone of its own, merges to the tables of a single run.
# Needs bids-dhlmm, datalad and git-annex on the PATH.
set -euo pipefail
scratch=$(mktemp -d)
trap 'chmod -R u+w "$scratch"; rm -rf "$scratch"' EXIT
cd "$scratch"
export GIT_CONFIG_GLOBAL=$scratch/gitconfig DATALAD_LOG_LEVEL=warning DATALAD_UI_PROGRESSBAR=none
git config --global user.name "The check"
git config --global user.email check@example.org
git config --global init.defaultBranch main
datalad() { command datalad --output-format disabled "$@"; }
is_saved() { test -z "$(git -C "$1" status --porcelain)"; }

datalad create fmriprep
python -c "import pathlib, bids_dhlmm.simulate.dataset as d; d.write_dataset(pathlib.Path('fmriprep'), 6)"
datalad save -d fmriprep
edges=group/task-rest_atlas-Demo_desc-ggm_edges.tsv
bids-dhlmm fmriprep single group --atlas fmriprep/sourcedata --nprocs 1 2> /dev/null

echo "Going on after each save, with every file annexed:"
datalad create out
for labels in "01 02 03 04 05" 06; do
    # shellcheck disable=SC2086  # The labels are separate words.
    bids-dhlmm fmriprep out participant --atlas fmriprep/sourcedata --participant-label $labels
    datalad save -d out
    # shellcheck disable=SC2086
    bids-dhlmm fmriprep out group --nprocs 1 --participant-label 01 02 03 04 05 $labels
    datalad save -d out
done
test -L "out/$edges"
cmp "single/$edges" "out/$edges"
test -s out/previous/.[0-9]*/"$edges"
test -z "$(git -C out ls-files | grep -E '\.lock|^\.work')"
(cd out && datalad run -m "Ask about age" "bids-dhlmm ../fmriprep . group --covariates age --question age")
is_saved out
test -s out/age.html

echo "One job a person, as in the manual:"
datalad create -c text2git series
datalad clone -d series fmriprep series/sourcedata/fmriprep
for label in 01 02 03 04 05 06; do
    datalad clone series "job-$label"
    (
        cd "job-$label"
        git checkout -q -b "job-$label"
        datalad run -i sourcedata/fmriprep/sub-$label -i sourcedata/fmriprep/sourcedata \
            -i 'sourcedata/fmriprep/*.json' \
            "bids-dhlmm sourcedata/fmriprep . participant --participant-label $label --atlas sourcedata/fmriprep/sourcedata"
        is_saved .
        datalad push --to origin
    )
done
git -C series merge -q -m "Merge the jobs" $(git -C series branch --list 'job-*' --format '%(refname:short)')
datalad drop -d series --what all --reckless kill -r series/sourcedata/fmriprep
bids-dhlmm series results group --participants-file fmriprep/participants.tsv --nprocs 1
cmp "single/$edges" "results/$edges"
cmp single/logs/methods.md results/logs/methods.md
echo "DataLad passed."
