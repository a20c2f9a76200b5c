#!/usr/bin/env bash
# Accelerates and compiles other people's models. Takes a Python whose torch and boxconv are
# borrowed, and pytest's arguments. The packages go into PACKAGES_DIR, which is kept for the next run.
set -euo pipefail
python=$1 work=${PACKAGES_DIR:-$PWD/build/packages}
shift

wanted="timm segmentation-models-pytorch easyocr ultralytics diffusers stable-baselines3 lightning monai"

[ -x "$work/bin/python" ] || "$python" -m venv "$work"
# addsitedir also follows the editable install. pip removes nothing outside its own environment.
"$python" -c 'import sysconfig; print("import site; site.addsitedir(%r)" % sysconfig.get_path("platlib"))' \
  >"$(echo "$work"/lib/python*/site-packages)/borrowed.pth"

if [ "$(cat "$work/installed" 2>/dev/null)" != "$wanted" ]; then
  # Pinned, so that a package that wants another torch fails instead of downloading it.
  "$python" -m pip list --format freeze | grep -E '^(torch|torchvision|numpy)==' >"$work/pins.txt"
  "$work/bin/python" -m pip install -q --no-compile -c "$work/pins.txt" $wanted
  # It needs a display's libraries, and would hide the project's headless OpenCV.
  "$work/bin/python" -m pip uninstall -qy opencv-python
  echo "$wanted" >"$work/installed"
fi

"$work/bin/python" -m pip list --format freeze | tr _ - | grep -iE "^(torch|${wanted// /|})=="
"$work/bin/python" -m pytest -q -o "pythonpath=. tests/palette" checks/packages.py "$@"
