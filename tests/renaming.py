"""Uses each feature with one of torch's private names gone, and prints what happened as JSON.

OMP_NUM_THREADS=1 python tests/renaming.py NAME ...

torch is imported once. Each name gets a fork that imports boxconv, and each use a fork of that.
torch needs most of the names itself, so they are hidden from boxconv alone.
"""

import copy
import gc
import json
import os
import pkgutil
import sys
import traceback
import warnings
from unittest import mock

import torch
import torch.nn.functional as F
from torch import func, nn
from torch.nn.utils._per_sample_grad import call_for_per_sample_grads
from torch.utils.flop_counter import FlopCounterMode


def assert_close(found, expected):
    torch.testing.assert_close(found, expected, atol=1e-4, rtol=1e-4)


def mask():
    x = torch.zeros(1, 1, 128, 160)
    x[..., 30:90, 40:120] = 1
    return x


def layer(boxconv):
    """Returns whether it ran dense."""
    x = (mask()[..., :64, :80] + torch.rand(1, 1, 64, 80) / 20).requires_grad_()
    flat = boxconv.quantize(x, 0.5).to_dense()
    assert flat.unique().numel() < x.numel() / 10
    for options in {}, {"padding_mode": "reflect"}, {"backend": "cpu"}:
        ours = boxconv.BoxletConv2d(1, 2, (15, 14), padding="same", threshold=0.5, **options)
        theirs = nn.Conv2d(1, 2, (15, 14), padding="same", padding_mode=ours.padding_mode)
        theirs.weight, theirs.bias = operands = ours.weight, ours.bias
        outputs = ours(x), theirs(flat)
        assert_close(*outputs)
        losses = (y.square().mean() for y in outputs)
        assert_close(*(torch.autograd.grad(s, (x, *operands), retain_graph=True) for s in losses))
        with torch.no_grad():
            assert_close(ours(x), outputs[1])
    x, flat, tangent = x.detach(), flat.detach(), torch.randn_like(x)
    ours.backend = "auto"
    assert_close(func.vmap(ours)(x), theirs(flat))
    assert_close(func.jvp(ours, (x,), (tangent,)), func.jvp(theirs, (flat,), (tangent,)))
    return ours.explain(x).backend == "dense"


def compiled(boxconv):
    ours, x = boxconv.BoxletConv2d(1, 2, 3, threshold=0.5), torch.rand(1, 1, 9, 9)
    y = torch.compile(ours, fullgraph=True, backend="eager")(x)
    expected = F.conv2d(boxconv.quantize(x, 0.5).to_dense(), ours.weight, ours.bias)
    assert_close(y, expected)
    assert_close(*(torch.autograd.grad(t.sum(), ours.weight) for t in (y, expected)))


def counted(boxconv):
    weight, totals = torch.randn(2, 1, 15, 15), []
    for convolve in boxconv.boxlet_conv2d, F.conv2d:
        with FlopCounterMode(display=False) as counter:
            convolve(mask(), weight)
        totals.append(counter.get_total_flops())
    assert totals[0] == totals[1] > 0


def per_sample(boxconv):
    ours, x = boxconv.BoxletConv2d(1, 2, 3, threshold=0.5), torch.rand(3, 1, 9, 9)
    call_for_per_sample_grads(ours)(x).square().sum().backward()
    rows = [torch.autograd.grad(ours(one).square().sum(), ours.weight)[0] for one in x]
    assert_close(ours.weight.grad_sample, torch.stack(rows))


def accelerated(boxconv):
    plain = nn.Sequential(nn.Conv2d(1, 16, 5), nn.ReLU(), nn.Conv2d(16, 16, 5))
    models = boxconv.accelerate(copy.deepcopy(plain)), plain
    with torch.no_grad():
        assert_close(*(model(mask()) for model in models))
    assert_close(*(torch.autograd.grad(m(mask()).square().mean(), m.parameters()) for m in models))


USES = layer, compiled, counted, per_sample, accelerated


def in_a_fork(function, *arguments):
    """What it returns, the warnings of boxconv's, and its error."""
    reading, writing = os.pipe()
    if child := os.fork():
        os.close(writing)
        with os.fdopen(reading) as pipe:
            answer = pipe.read()
        status = os.waitpid(child, 0)[1]
        return json.loads(answer) if answer else {"error": f"it died with status {status}"}
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                answer = {"result": function(*arguments), "error": None}
            except Exception:
                answer = {"error": traceback.format_exc()}
        answer["warnings"] = [str(w.message) for w in caught if "boxconv" in str(w.message)]
        with os.fdopen(writing, "w") as pipe:
            json.dump(answer, pipe)
    finally:
        os._exit(0)


def without(case):
    """The name is gone, or with a `!` after it, takes other arguments."""
    resolve_name = pkgutil.resolve_name

    def resolve(name):
        if name == case:
            raise AttributeError(name)
        return (lambda new_argument: None) if f"{name}!" == case else resolve_name(name)

    if case == "_conv_forward":
        nn.Conv2d.renamed = nn.Conv2d._conv_forward
        nn.Conv2d.forward = lambda self, x: self.renamed(x, self.weight, self.bias)
    with mock.patch.object(pkgutil, "resolve_name", resolve):
        import boxconv
    # Compiling is slow, so only where the layer lacks a name.
    lacking = boxconv.internals.LAYER in boxconv.internals.needed_by.get(case, ())
    uses = [use for use in USES if use is not compiled or lacking]
    return {use.__name__: in_a_fork(use, boxconv) for use in uses}


if __name__ == "__main__":
    # What torch loads lazily would be loaded again in each fork.
    torch.compile(torch.neg, backend="eager")(torch.ones(1))
    func.jvp(func.vmap(torch.neg), (torch.ones(1),), (torch.ones(1),))
    assert_close(torch.ones(1), torch.ones(1))
    gc.freeze()  # or each fork's collector would copy all of torch's pages
    print(json.dumps({case: in_a_fork(without, case) for case in sys.argv[1:]}))
