#!/usr/bin/env bash
# Cross-compiles the core for aarch64, and runs pytest with the given arguments under qemu-user.
# For Debian, with qemu-user, g++-aarch64-linux-gnu and cmake. Downloads stay in build/aarch64.
set -euo pipefail
python=$1 work=$PWD/build/aarch64
system=$work/system packages=$work/packages
shift

for tool in qemu-aarch64 aarch64-linux-gnu-g++ cmake; do
  command -v $tool >/dev/null || { echo "apt-get install qemu-user g++-aarch64-linux-gnu cmake" >&2; exit 1; }
done

if [ ! -e "$work/downloaded" ]; then
  # apt gets a state of its own, so that the machine's is left alone.
  mkdir -p "$work"/apt/{lists,archives}/partial
  touch "$work/apt/status"
  apt=(apt-get -qq -o APT::Architecture=arm64 -o APT::Architectures=arm64 -o Dir::Cache="$work/apt"
    -o Dir::State="$work/apt" -o Dir::State::status="$work/apt/status" -o Debug::NoLocking=1)
  "${apt[@]}" update
  "${apt[@]}" install --download-only --no-install-recommends python3 libpython3-dev libstdc++6
  for package in "$work"/apt/archives/*.deb; do dpkg-deb -x "$package" "$system"; done
fi
version=$(basename "$(readlink "$system/usr/bin/python3")" | sed s/python//)
if [ ! -e "$work/downloaded" ]; then
  pip=("$python" -m pip install -q --upgrade --no-compile --target "$packages" --only-binary :all:
    --python-version "$version" --platform manylinux_2_28_aarch64 --platform manylinux2014_aarch64)
  # This release needs no CUDA on aarch64, but pip would pick its dependencies for this machine.
  "${pip[@]}" --no-deps torch==2.10.0
  "${pip[@]}" filelock fsspec jinja2 networkx sympy typing-extensions nanobind numpy pytest
  touch "$work/downloaded"
fi

cat >"$work/python" <<END
#!/bin/sh
export PYTHONHOME="$system/usr" PYTHONPATH="$work/installed:$packages" PYTHONSAFEPATH=1
exec qemu-aarch64 -L "$system" -cpu neoverse-n1 -0 "$work/python" "$system/usr/bin/python3" "\$@"
END
chmod +x "$work/python"

cmake -S . -B "$work/core" -DCMAKE_BUILD_TYPE=Release -DCMAKE_SYSTEM_NAME=Linux \
  -DCMAKE_SYSTEM_PROCESSOR=aarch64 -DCMAKE_CXX_COMPILER=aarch64-linux-gnu-g++ \
  -DCMAKE_CXX_FLAGS="-idirafter $system/usr/include" -DPython_EXECUTABLE="$work/python" \
  -DPython_INCLUDE_DIR="$system/usr/include/python$version" -Dnanobind_DIR="$packages/nanobind/cmake"
MAKEFLAGS=--no-print-directory cmake --build "$work/core"
mkdir -p "$work/installed"
rm -rf "$work/installed/boxconv"
cp -r boxconv "$work/installed"
cp -r kernels/gpu "$work/installed/boxconv/kernels"
cmake --install "$work/core" --prefix "$work/installed"
"$work/python" -m pytest -q -o pythonpath=tests "$@"
