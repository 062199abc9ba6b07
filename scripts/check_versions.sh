#!/usr/bin/env bash
# Run the tests with the lowest dependencies that are declared, or with the newest under another Python.
# Usage: check_versions.sh lowest-direct|highest PYTHON [pytest's arguments]    Needs uv.
set -euo pipefail
cd "$(dirname "$0")/.."
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
uv venv --quiet --python "$2" "$scratch/venv"
export VIRTUAL_ENV=$scratch/venv
uv pip compile --quiet --resolution "$1" pyproject.toml --output-file "$scratch/versions.txt"
uv pip install --quiet --constraint "$scratch/versions.txt" --editable '.[test]'
PATH=$VIRTUAL_ENV/bin:$PATH pytest -q -n 2 "${@:3}"
