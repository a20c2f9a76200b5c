"""Run-length matching: four additions per pair of runs, then two integrations."""

import torch
import torch.nn.functional as F
from torch import Tensor


def distance(image: Tensor, pattern: Tensor) -> Tensor:
    """Of one (H, W) and one (h, w) boolean image, as `run_length_distance` defines it."""
    height, width = pattern.shape
    rows, shifts = len(image) - height + 1, image.shape[1] + width - 1
    # Differentiating along x leaves +1 where a run starts, and -1 where it ends.
    image_edges, pattern_edges = (F.pad(x.long(), (1, 1)).diff() for x in (image, pattern))
    impulses = torch.zeros((rows, shifts + 2), dtype=torch.int64, device=image.device)
    for i in range(height):
        y, x = image_edges[i : i + rows].nonzero().T[:, :, None]
        (j,) = pattern_edges[i].nonzero(as_tuple=True)
        signs = -image_edges[i + y, x] * pattern_edges[i, j]
        impulses.index_put_((y, x - j + width), signs, accumulate=True)
    overlap = impulses.cumsum(1).cumsum(1)[:, :shifts]
    ones = image.sum(1).unfold(0, height, 1).sum(1, keepdim=True) + pattern.sum()
    return ones - 2 * overlap
