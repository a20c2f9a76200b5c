#!/usr/bin/env bash
# Builds the core with its AVX-512 code on stand-ins, and runs pytest with the given arguments.
# For GCC, on a processor with AVX2.
set -euo pipefail
python=$1 root=$PWD work=$PWD/build/avx512
shift

# The last flag wins, so it has to follow those of CMakeLists.txt.
mkdir -p "$work"
cat >"$work/compile" <<END
#!/bin/sh
exec "\$@" -O1 -mno-avx512f -include "$root/checks/avx512.h"
END
chmod +x "$work/compile"
CMAKE_CXX_COMPILER_LAUNCHER=$work/compile \
  "$python" -m pip install -q --no-deps --upgrade --target "$work/installed" .

# -S keeps the editable install from shadowing this copy.
cd "$work/installed"
PYTHONPATH=$("$python" -c 'import sysconfig; print(sysconfig.get_path("platlib"))') BOXCONV_ISA=avx512 \
  "$python" -S -m pytest -q -o pythonpath=tests "$@"
