"""The benchmark of single layers, and its peers."""

import json
from pathlib import Path

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from contract import blocks
from PIL import Image
from scipy.fft import next_fast_len
from scripts import run

from benchmarks import images, peers, speed


@pytest.mark.parametrize("channels", [1, 3])
def test_peers_compute_the_same_convolution(channels):
    x, weight = blocks(2, channels, 30, 41), torch.randn(2, channels, 7, 7)
    expected = F.conv2d(x, weight, padding=3)
    rivals = peers.all_peers(x, weight)
    assert len(rivals) == 3 + (channels == 1)
    for rival in rivals.values():
        found = torch.tensor(np.array(rival()) if rival is rivals.get("cv2") else rival().numpy())
        torch.testing.assert_close(found.view_as(expected), expected, atol=1e-4, rtol=0)


def test_a_layer_that_is_too_large_for_each_peer_still_has_one(monkeypatch):
    x, weight = torch.ones(1, 2, 9, 9), torch.ones(2, 2, 3, 3)
    monkeypatch.setattr(peers, "MOST_DIRECT_WORK", 0)
    assert set(peers.all_peers(x, weight)) == {"fft"}
    monkeypatch.setattr(peers, "MOST_SPECTRA", 0)
    row = speed.measure(speed.Case(images.Picture("", "labels", x), 2, 3), "auto", x.device, 0)
    assert set(row.ratios) == {"F.conv2d"} and row.error < 1e-5 and speed.table([row])


def test_the_ffts_sizes_are_scipys():
    sizes = range(1, 2200)
    assert list(map(peers._fast_length, sizes)) == [next_fast_len(n, real=True) for n in sizes]


def test_benchmark_on_a_folder(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    labels = (blocks(90, 120, side=30).abs() * 2).byte().numpy()
    Image.fromarray(labels > 0).save("shapes.png")
    Image.fromarray(np.stack([labels] * 3, -1)).save("labels.png")
    Image.fromarray(torch.randint(256, (40, 50)).byte().numpy()).save("grain.png")
    Path("notes.txt").write_text("not a picture")
    kinds = {picture.name: picture.kind for picture in images.from_folder(tmp_path)}
    assert kinds == {"shapes": "mask", "labels": "labels", "grain": "photo"}
    run(speed, "--images", ".", "--only", "shapes.*31x31", "--seconds", 0, "--json", "rows.json")
    row = json.loads(Path("rows.json").read_text())[0]
    assert 0 < row["error"] < 1e-5 and {"F.conv2d", "fft"} <= set(row["ratios"])
    keys = "case pixels_per_impulse backend ms spread memory_ms ratios error"
    assert set(row) >= set(keys.split())  # users' scripts read these


@pytest.mark.parametrize(
    ("only", "message"), [("zebra", "matches none of"), ("(", "no regular expression")]
)
def test_a_bad_pattern_is_explained(only, message):
    with pytest.raises(SystemExit, match=message):
        run(speed, "--only", only)
