#!/usr/bin/env bash
# Build the Dockerfile on a local Debian base, with no image registry, and run the demo in it as an
# unknown user with a read-only image, no home, no /tmp, read-only input and no network.
# Needs root, and Debian's debootstrap, buildah, podman and runc. Leaves the image localhost/bids-dhlmm.
set -euo pipefail
cd "$(dirname "$0")/.."
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
base=localhost/bids-dhlmm-base image=localhost/bids-dhlmm

if ! buildah inspect --type image "$base" > /dev/null 2>&1; then
    debootstrap --variant=minbase --include=python3,python3-venv,ca-certificates bookworm "$scratch/base"
    rm -rf "$scratch"/base/var/cache/apt/archives/*.deb "$scratch"/base/var/lib/apt/lists/*
    container=$(buildah from scratch)
    buildah add --quiet "$container" "$scratch/base" /
    buildah config --env PATH=/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin "$container"
    buildah commit --quiet --rm "$container" "$base"
fi
# The build trusts the certificates that this host does.
buildah build --isolation chroot --pull-never --volume /etc/ssl/certs:/etc/ssl/certs:ro \
    --build-arg BASE_IMAGE="$base" --build-arg ATLASES=none --tag "$image" .

confined() {
    podman --runtime runc run --rm --pull never --ulimit nofile=4096 --ulimit nproc=4096 --network none --read-only --read-only-tmpfs=false \
        --user 54321:54321 --passwd=false --env HOME=/nonexistent --env NUMBA_DEBUG_CACHE=1 "$@"
}
mkdir -m 777 "$scratch/demo" "$scratch/out"
confined --volume "$scratch/demo:/demo" --entrypoint bids-dhlmm-demo "$image" /demo > "$scratch/log"
grep Recovered "$scratch/log"
confined --volume "$scratch/demo/simulated:/data:ro" --volume "$scratch/out:/out" "$image" \
    /data /out group --atlas /data/sourcedata --model ggm mevar >> "$scratch/log"
printf 'onset\tduration\ttrial_type\n10\t60\ta\n80\t60\tb\n150\t60\tb\n220\t60\ta\n' \
    > "$scratch/demo/simulated/task-rest_events.tsv"
mkdir -m 777 "$scratch/task"
confined --volume "$scratch/demo/simulated:/data:ro" --volume "$scratch/task:/out" "$image" \
    /data /out group --atlas /data/sourcedata --conditions a b --inference moderated --question task \
    --measure direct correlation tangent --graph --individual >> "$scratch/log"
test -s "$scratch/task/task.html"
mkdir -m 777 "$scratch/norm"
confined --volume "$scratch/demo/simulated:/data:ro" --volume "$scratch/norm:/out" "$image" \
    /data /out group --atlas /data/sourcedata --norm 'participant_id != "sub-01"' --skip-report >> "$scratch/log"
test -s "$scratch/norm/group/task-rest_atlas-Demo_desc-norm_cases.tsv"

edges=group/task-rest_atlas-Demo_desc-ggm_edges.tsv
cmp "$scratch/demo/results/$edges" "$scratch/out/$edges"
grep -q 'data loaded' "$scratch/log"
if grep 'data saved' "$scratch/log"; then
    echo "The kernels were compiled again, so the image's cache does not work." >&2
    exit 1
fi
echo "The container passed."
