"""`torch.compile(model, backend="boxconv")` gives what torch gives, whatever the model does."""

import copy
import subprocess
import sys
import warnings

import pytest
import torch
import torch.nn.functional as F
from compiling import compiled, counting
from masks import MASK, Net, seeded
from passes import assert_close, assert_same, learned, loss_of
from torch import nn
from torch.autograd import forward_ad
from torch.utils.checkpoint import checkpoint

import boxconv
from boxconv.palette.compiled import backend

pytestmark = pytest.mark.usefixtures("one_thread", "fresh_dynamo")
X = MASK[..., ::2, ::2].double()
FRAMES = X, X.flip(3), torch.rand(X.shape, dtype=X.dtype, generator=torch.manual_seed(0))


class Between(Net):
    def __init__(self, between=lambda model, x: x):
        super().__init__()
        self.between, self.gain = between, nn.Parameter(torch.tensor(2.0))
        self.double()

    def forward(self, x):
        return self.head(self.body(self.between(self, self.stem(x))))


def twins(between=lambda model, x: x, **settings):
    plain = seeded(lambda: Between(between))
    return plain, compiled(copy.deepcopy(plain), **settings)


def counts_of(plain, model, frames=FRAMES, mode=torch.no_grad):
    """Checks each frame's result, and what the call did to the frame."""
    with counting() as counts, mode():
        for x in frames:
            results = []
            for own in model, plain:
                torch.manual_seed(0)
                results.append((own(given := x.clone()), given))
            assert_same(*results)
    return counts


def test_it_needs_no_import():
    program = """if True:
        import sys, torch
        layer, x = torch.nn.Conv2d(3, 8, 3), torch.rand(1, 3, 9, 9)
        torch.testing.assert_close(torch.compile(layer, backend="boxconv")(x), layer(x))
        assert "boxconv.palette.compiled.backend" in sys.modules
    """
    subprocess.run([sys.executable, "-c", program], check=True, timeout=300)


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_a_graph_is_captured_once(mode):
    counts = counts_of(*twins(fullgraph=True), mode=mode)
    assert (counts["replays"], counts["whole"]) == (2, 9)


def test_a_replay_prepares_no_step_again(monkeypatch):
    counts_of(*(models := twins()))
    monkeypatch.delattr("boxconv.palette.step.Step.prepared")
    assert counts_of(*models)["replays"] == 3


CHANGES = {
    "in place": lambda m: m.body.conv.weight.mul_(2),
    "through NumPy": lambda m: m.stem.norm.running_var.numpy().__imul__(3),
    "through data": lambda m: setattr(m.head.bias, "data", m.head.bias + 1),
    "another parameter": lambda m: setattr(m.head, "weight", nn.Parameter(-m.head.weight)),
    "another layer": lambda m: setattr(m, "head", nn.Conv2d(24, 2, 1).double().eval()),
    "one of two equal ones": lambda m: m.body.norm.running_mean.sub_(0.1),
    "a setting": lambda m: setattr(m.body.norm, "eps", 0.5),
}


@pytest.mark.parametrize("memory", [0, 2**26])
@torch.no_grad()
def test_weights_may_change_in_any_way(memory):
    plain, model = twins(memory=memory)
    for own in plain, model:
        own.body.norm.load_state_dict(own.stem.norm.state_dict())
    counts_of(plain, model, [X, X])
    for name, change in CHANGES.items():
        before = plain(X)
        for own in plain, model._orig_mod:
            torch.manual_seed(1), change(own)
        assert not torch.allclose(plain(X), before), name
        assert counts_of(plain, model, [X, X])["replays"], name


def with_a_break(m, x):
    torch._dynamo.graph_break()
    return x + 1


def with_a_branch(m, x):
    return x * 2 if x.mean() > 0.1 else x - 1


def with_an_overwritten_operand(m, x):
    y = x * m.gain
    m.gain.add_(1)
    return y


def with_a_write_through_a_view(m, x):
    y = x[:, 4:9]
    x[:, :6, 3] = 7
    return x + y.sum(1, keepdim=True)


def with_a_mode(context):
    def between(m, x):
        with context():
            return m.body(x).clone() * m.stem.conv.bias.float().mean()

    return between


@torch.compiler.allow_in_graph
def opaque(x, weight):
    return F.conv2d(x, weight if x.sum().real is not None else None, padding=1) + torch.rand(())


class Clipped(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        return x.clamp(max=0.5)

    @staticmethod
    def backward(ctx, gradient):
        return 2 * gradient


BETWEEN = {
    "break": with_a_break,
    "branch": with_a_branch,
    "overwritten operand": with_an_overwritten_operand,
    "write through a view": with_a_write_through_a_view,
    "unknown operator": lambda m, x: torch.fft.fft(x).real.contiguous(),
    "noise": lambda m, x: x + torch.randn_like(x),
    "template": lambda m, x: x + x.new_ones(x.shape[1], 1, 1) * m.gain.to(x),
    "functional": lambda m, x: F.conv2d(x.cumsum(2), m.body.conv.weight * m.gain, padding=1),
    "gate": lambda m, x: x * x.mean((2, 3)).sigmoid()[..., None, None],
    "data": lambda m, x: x + x.data,
    "padding": lambda m, x: F.pad(x, (1, 2, 0, 1), "reflect"),
    "inference mode": with_a_mode(torch.inference_mode),
    "autocast": with_a_mode(lambda: torch.autocast("cpu")),
    "opaque": lambda m, x: opaque(x, m.body.conv.weight),
    "function": lambda m, x: Clipped.apply(x),
    "checkpoint": lambda m, x: checkpoint(lambda x: F.dropout(m.body(x)), x, use_reentrant=False),
    "cond": lambda m, x: torch.cond(x.std() > 0.3, m.body, lambda x: x + 1, (x,)),
}


@pytest.mark.parametrize("name", BETWEEN)
def test_torch_runs_what_we_cannot(name):
    counts = counts_of(*twins(BETWEEN[name]))
    assert counts["whole"] >= 9 and counts["replays"] >= 2, counts


@pytest.mark.parametrize(
    "name", ["break", "data", "functional", "function", "checkpoint", "padding"]
)
def test_gradients(name):
    (plain, model), results = twins(BETWEEN[name]), []
    with counting() as counts:
        for own in plain.train(), model.train():
            torch.manual_seed(0)
            for x in FRAMES:
                loss_of(own(x)).backward()
            results.append(learned(own))
    assert_close(*results, 1e-6)  # one gradient cancels to 1e-7 of its terms
    assert counts["learned"] >= 2 and not counts["replays"]


@torch.no_grad()
def test_a_size_that_a_tensor_gives_is_never_taken_for_a_constant():
    model = seeded(Between)

    def padded(x, across, down):
        return model(F.pad(x, (across, 0, down, 0)))

    fast = compiled(padded, fullgraph=True)
    with counting() as counts:
        for sizes in (2, 3), (3, 2), (5, 4):
            assert_same(*[own(X, *map(torch.tensor, sizes)) for own in (fast, padded)])
    assert counts["whole"] == 9


def test_what_follows_from_values_is_never_taken_for_a_constant():
    def between(m, x):
        return x * x.max().item() + x[x > 0.2].sum() / 1000

    with torch._dynamo.config.patch(capture_scalar_outputs=True):
        counts = counts_of(*twins(between, fullgraph=True))
    assert counts["whole"] == 9 and not counts["replays"]


def test_a_number_is_read_after_the_graph_has_written_it():
    def between(m, x):
        m.gain.copy_(x.mean())
        return x * m.gain.item()

    counts = counts_of(*twins(between, fullgraph=True), [X, X, X, FRAMES[2]])
    assert counts["whole"] == 12


@pytest.mark.parametrize("mode", [torch.no_grad, torch.enable_grad])
def test_forward_ad_inside_the_graph(mode):
    model = nn.Sequential(nn.Conv2d(1, 24, 5), nn.ReLU(), nn.Conv2d(24, 24, 3)).double()

    def tangent_at(x):
        with forward_ad.dual_level():
            return forward_ad.unpack_dual(model(forward_ad.make_dual(x, x.flip(2)))).tangent

    counts_of(tangent_at, compiled(tangent_at, fullgraph=True), mode=mode)


@pytest.mark.parametrize("dynamic", [None, True])
def test_changing_sizes_and_numbers(dynamic, monkeypatch):
    monkeypatch.setattr(backend, "_MOST_PROGRAMS", 3)
    plain, model = twins(lambda m, x: x[..., : x.shape[3] // 2] * m.scale, dynamic=dynamic)
    frames = [X[..., : 40 + 3 * i, : 70 - i] for i in (0, 1, 2, 2, 3, 4, 5, 1, 1)]
    for plain.scale in 1.5, 2.5, 3.5:
        model._orig_mod.scale = plain.scale
        assert counts_of(plain, model, frames)["replays"] == 2


def test_the_input_may_be_written_to_and_results_may_share_memory():
    def run(model, x):
        y = model.stem(x.mul_(2))
        x.add_(1)
        return y, y[:, 1:], x, model.stem(x)

    plain, fast = seeded(Between), compiled(run)
    counts = counts_of(lambda x: run(plain, x), lambda x: fast(plain, x))
    with torch.no_grad():
        y, part, *_ = fast(plain, X.clone())
    assert counts["replays"] == 2 and y.zero_()._base is None and not part.any()


def test_a_model_that_turns_gradients_off_itself_is_replayed():
    plain = seeded(Between)
    predict = torch.no_grad()(plain.forward)
    counts = counts_of(predict, compiled(lambda x: predict(x)), mode=torch.enable_grad)
    assert counts["replays"] == 2


def test_a_light_layer_is_captured_again_when_its_input_begins_to_repeat():
    plain = nn.Conv2d(2, 2, 3).double()
    noise, flat = torch.rand(1, 2, 64, 80).double(), X.repeat(1, 2, 1, 1)
    model = compiled(plain)
    assert not counts_of(plain, model, [noise, noise, flat])["whole"]
    assert counts_of(plain, model, [flat] * 3)["whole"] == 3


def test_autocast_and_other_devices_are_left_to_torch():
    plain = seeded(Net)
    with pytest.warns(RuntimeWarning, match="under autocast"), torch.autocast("cpu"):
        assert not counts_of(plain, compiled(plain), [MASK] * 2)["whole"]
    model = compiled(plain.to("meta"))
    with torch.no_grad():
        assert all(model(MASK.to("meta")).shape == (1, 2, 128, 160) for _ in range(2))


def test_an_error_is_torchs_own_and_leaves_it_usable():
    plain, model = twins(lambda m, x: x.index_select(1, m.order), memory=2**26)
    plain.order = model._orig_mod.order = torch.arange(24)
    counts_of(plain, model)
    plain.order[0] = 99
    with torch.no_grad(), pytest.raises((IndexError, RuntimeError), match="out of"):
        model(X.flip(2))
    plain.order[0] = 1
    assert counts_of(plain, model)["replays"] == 3


@pytest.mark.parametrize("line", [boxconv.accelerate, boxconv.convert])
def test_an_accelerated_or_converted_model_compiles_and_gains(line):
    plain = seeded(Between)
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "boxconv")
        counts = counts_of(plain, compiled(line(copy.deepcopy(plain)), fullgraph=True))
    assert (counts["replays"], counts["whole"]) == (2, 9)


@pytest.mark.parametrize(
    ("settings", "named"),
    [
        ({"options": {"memroy": 1}}, "unknown options .'memroy'."),
        ({"options": {"memory": "1GB"}}, "memory must be .* '1GB'"),
        ({"options": {"memory": -1}}, "memory must be .* -1"),
        ({"options": {"tolerance": 0.1}}, "tolerance=0.1 needs a memory"),
        ({"options": {"memory": 9, "tolerance": torch.nan}}, "tolerance must be .* nan"),
        ({"options": ["memory"]}, "options must be a dict"),
        ({"mode": "max-autotune"}, "mode='max-autotune'"),
    ],
)
def test_a_bad_option_is_named(settings, named):
    with pytest.raises(RuntimeError, match=named):
        torch.compile(torch.sin, backend="boxconv", **settings)(X)
