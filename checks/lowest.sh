#!/usr/bin/env bash
# Builds and tests with the lowest declared version of everything. Takes the lowest declared Python,
# and pytest's arguments. The environment, of about 7 GB, is kept for the next run.
set -euo pipefail
python=$1 work=$PWD/build/lowest
shift

wanted=$(sed -n 's/^requires-python = ">=\(.*\)"/\1/p' pyproject.toml)
found=$("$python" -c 'import sys; print(*sys.version_info[:2], sep=".")')
[ "$found" = "$wanted" ] || { echo "LOWEST_PYTHON must be Python $wanted, not $found" >&2; exit 1; }
[ -d "$work" ] || "$python" -m venv "$work"
export PATH=$work/bin:$PATH

{
  grep -oE '"[a-z0-9-]+>=[0-9.]+' pyproject.toml | tr -d '"' | sed 's/>=/==/' | sort -u
  sed -n 's/^cmake_minimum_required(VERSION \([0-9]*\.[0-9]*\).*/cmake==\1.*/p' CMakeLists.txt
} | tee "$work/pins.txt"
pip install -q -c "$work/pins.txt" scikit-build-core nanobind cmake ninja
pip install -q -c "$work/pins.txt" --no-compile --no-build-isolation \
  --config-settings build-dir="$work/core" -e '.[dev]'
pytest -q "$@"
