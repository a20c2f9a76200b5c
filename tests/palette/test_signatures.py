"""Calls share a cached op only if torch could not tell their arguments apart."""

import itertools

import numpy as np
import pytest
import torch

from boxconv.palette.entry.signatures import BAD_ARGUMENTS, describe
from boxconv.palette.ids import Fallback

WEIGHT = torch.ones(4, 3, 1, 1)


def different_arguments():
    return [
        *(None, False, True, 0, 1, -1, -2, 2**63, 2**64, -(2**63) - 1, np.int64(1)),
        *(0.0, -0.0, 1.0, float("nan"), np.float32(1), 1j, "1", "same", ...),
        *((), [], (1,), [1], (1, 1), (1, 1.0), (1, True), ((1,), 1), (1, (1,)), torch.Size([1])),
        *(slice(1), slice(1.0), slice(1, None), (slice(1), slice(2)), (slice(2), slice(1))),
        *(torch.float32, torch.float64, torch.channels_last, torch.device("cpu")),
        *(WEIGHT, WEIGHT.double(), WEIGHT.int(), WEIGHT[:3], WEIGHT[..., 0], [WEIGHT]),
        WEIGHT.as_strided(WEIGHT.shape, (3, 1, 3, 3)),  # which is channels_last too
        *(torch.ones(()), torch.ones(2).cfloat().imag, torch.ones(2).cfloat().conj().imag),
    ]


def signature(*args, **kwargs):
    return describe(torch.add, args, kwargs)[0]


def test_arguments_that_differ_have_signatures_that_differ():
    found = [signature(x) for x in different_arguments()]
    found += [signature(**{name: x}) for name in "ab" for x in different_arguments()]
    assert all(a != b for a, b in itertools.combinations(found, 2))


def test_equal_arguments_have_one_signature_whatever_a_tensor_holds():
    assert signature(*different_arguments()) == signature(*different_arguments())
    assert signature(WEIGHT) == signature(torch.randn_like(WEIGHT))


def test_tensors_are_listed_in_the_order_of_the_arguments():
    tensors = [torch.ones(1) for _ in range(4)]
    found = describe(torch.add, (tensors[0], 1, [(tensors[1],), tensors[2]]), {"a": tensors[3]})[1]
    assert list(map(id, found)) == list(map(id, tensors))


def holding_itself():
    values = []
    values.append(values)
    return values


@pytest.mark.parametrize(
    "value",
    [
        object(),
        {},
        np.ones(2),
        slice(WEIGHT),
        holding_itself(),
        WEIGHT.to_sparse(),
        WEIGHT.to("meta"),
    ],
    ids=lambda value: type(value).__name__,
)
def test_what_cannot_be_described_is_refused(value):
    with pytest.raises((Fallback, *BAD_ARGUMENTS)):
        signature(value)
