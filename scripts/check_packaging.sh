#!/usr/bin/env bash
# Install from a wheel, an sdist or a local git URL into a clean environment, and run the demo there.
# Usage: check_packaging.sh [wheel] [sdist] [git]    PYTHON must have the build package.
set -euo pipefail
repository=$(cd "$(dirname "$0")/.." && pwd)
python=${PYTHON:-$repository/.venv/bin/python}
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
cd "$scratch"
[ $# -gt 0 ] || set -- wheel sdist git

"$python" -m build --outdir dist "$repository" > build.log 2>&1 || { cat build.log; exit 1; }
for route in "$@"; do
    case $route in
        wheel) source=$(echo dist/*.whl) ;;
        sdist) source=$(echo dist/*.tar.gz) ;;
        git) source=git+file://$repository ;;
        *) echo "Unknown route: $route" >&2; exit 64 ;;
    esac
    "$python" -m venv "$route"
    "$route/bin/pip" install --quiet "$source"
    "$route/bin/bids-dhlmm-demo" "$route/demo" | grep Recovered
    echo "The $route route passed."
done
