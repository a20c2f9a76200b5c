"""The build installs `kernels/gpu` here. Older scikit-build-core needs this parent to find it."""

from pathlib import Path

# Python started in a checkout imports that, where `gpu` is not yet in its installed place.
_here = Path(__file__).parent
if not (_here / "gpu").is_dir():
    __path__.append(str(_here.parents[1] / "kernels"))
