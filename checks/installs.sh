#!/usr/bin/env bash
# Installs the last commit in each way that users do, outside the checkout, and runs the README's
# examples and the backend of torch.compile. Takes a Python whose torch is borrowed. Leaves the sdist
# and the wheel in dist/.
set -euo pipefail
python=$1 root=$PWD work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
unset BOXCONV_REQUIRE_CORE

"$python" -m venv "$work/tools"
export PATH=$work/tools/bin:$PATH
pip install -q build auditwheel patchelf
git archive --prefix boxconv/ -o "$work/boxconv.zip" HEAD
git show HEAD:README.md | awk '/^```/ {inside = 0} inside; /^```python/ {inside = 1}' >"$work/example.py"
cd "$work"
cat >>example.py <<'END'
import sys
import boxconv.kernels.gpu
assert boxconv.__file__.startswith(sys.prefix), boxconv.__file__
torch.testing.assert_close(features, boxconv.revert(model)(mask))
layer = boxconv.BoxletConv2d(1, 16, 15, padding="same")
plain = torch.nn.functional.conv2d(mask, layer.weight, layer.bias, padding="same")
torch.testing.assert_close(layer(mask), plain, atol=1e-4, rtol=0)
assert layer.explain(mask).backend == sys.argv[1], layer.explain(mask)
END
cat >compiled.py <<'END'
import sys
import torch
from torch import nn

model = nn.Sequential(nn.Conv2d(1, 16, 5), nn.ReLU(), nn.Conv2d(16, 16, 5))
mask = torch.ones(1, 1, 128, 128).tril()
assert "boxconv" not in sys.modules
compiled = torch.compile(model, backend="boxconv")
with torch.no_grad():
    for _ in "captured", "replayed":
        torch.testing.assert_close(compiled(mask), model(mask), atol=1e-4, rtol=0)
    assert sys.modules["boxconv"].__file__.startswith(sys.prefix), sys.modules["boxconv"]
    with sys.modules["boxconv.palette.profiling"].listening((records := []).append):
        compiled(mask)
assert any(record.entries for record in records) == (sys.argv[1] == "cpu"), records
END

# check NAME BACKEND SOURCE
check() {
  echo "== $1"
  "$python" -m venv --without-pip "$1"
  pip --python "$1/bin/python" install -q --no-deps --no-cache-dir "$3"
  "$python" -c 'import pathlib, torch; print(pathlib.Path(torch.__file__).parents[1])' \
    >"$(echo "$1"/lib/python*/site-packages)/borrowed.pth"
  "$1/bin/python" example.py "$2" 2>&1 | tee "$1.log"
  "$1/bin/python" compiled.py "$2"
}

python -m zipfile -e boxconv.zip .
# This builds the wheel from the sdist.
pyproject-build boxconv --outdir built >build.log 2>&1 || { cat build.log; exit 1; }
auditwheel show built/*.whl
auditwheel repair built/*.whl --wheel-dir repaired
check wheel cpu repaired/*.whl
check zip cpu ./boxconv.zip
check git cpu "git+file://$root@$(git -C "$root" rev-parse HEAD)"
CXX=/no/compiler check sdist-without-a-compiler dense built/*.tar.gz
test "$(grep -c "RuntimeWarning.*did not load" sdist-without-a-compiler.log)" = 1

mkdir -p "$root/dist"
cp built/*.tar.gz repaired/*.whl "$root/dist"
