#!/bin/sh
# Install the app under /opt/bids-dhlmm. The Dockerfile and singularity.def both run this.
# Usage: install_in_image.sh SOURCE_DIR "ATLAS ..."|none
set -eu
prefix=/opt/bids-dhlmm

python3 -m venv "$prefix/venv"
"$prefix/venv/bin/pip" install --no-cache-dir --constraint "$1/constraints.txt" "$1"
cd "$prefix"

# Numba's cache is tied to the source's time of change, which image layers round to whole seconds.
touch -d @1700000000 venv/lib/python*/site-packages/bids_dhlmm/*/*.py
venv/bin/python -m compileall -q venv/lib/python*/site-packages/bids_dhlmm
NUMBA_CACHE_DIR="$prefix/kernels" venv/bin/python -m bids_dhlmm.stats.precompile

mkdir templateflow
# shellcheck disable=SC2086  # One word per atlas.
TEMPLATEFLOW_HOME="$prefix/templateflow" venv/bin/bids-dhlmm-fetch $2
chmod -R a+rX "$prefix"
