"""With a `tolerance`, a model ignores faint changes of its input, and no others."""

import copy
import io
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from bounds import assert_within, checking_bounds
from passes import assert_same, flat, loss_of, watching
from remembering import PLENTY, Residual, kept, noise
from torch import nn

import boxconv
from boxconv.palette.acceleration import is_accelerated, memory_of

pytestmark = pytest.mark.usefixtures("one_thread")
SCENE, TOLERANCE = noise(0), 0.1


def filmed(scene, seed):
    """With a camera's noise, far below the tolerance."""
    return scene * (1 + 0.01 * (noise(100 + seed, *scene.shape) - 0.5))


def with_object(scene, left, value=3.0):
    scene = scene.clone()
    scene[..., 20:22, left : left + 2] = value
    return scene


class Camera:
    """A model with a tolerance, and the plain one."""

    def __init__(self, model, memory=PLENTY):
        self.plain = copy.deepcopy(model)
        self.fast = boxconv.accelerate(model, memory=memory, tolerance=TOLERANCE)

    def __iter__(self):
        return iter((self.plain, self.fast))

    @torch.no_grad()
    def __call__(self, x):
        """Gives the share of the work that was done."""
        with watching() as steps:
            self.found = self.fast(x)
        self.exact, self.layers = self.plain(x), [step for step in steps if step.work]
        return sum(x.work_left for x in self.layers) / sum(x.work for x in self.layers)

    def assert_near(self):
        """The errors of a few shallow steps add up to little more than one's."""
        assert_within(self.found, self.exact, 4 * TOLERANCE)

    @torch.no_grad()
    def check(self, frames):
        """Asserts the bound at each step."""
        with checking_bounds(TOLERANCE) as counts:
            for x in frames:
                self.found, self.exact = self.fast(x), self.plain(x)
                self.assert_near()
        return counts


def test_the_first_frame_is_exact_and_noise_costs_nothing():
    camera = Camera(Residual())
    assert camera(SCENE) == 1
    assert_same(first := camera.found, camera.exact)
    for seed in range(3):
        assert camera(filmed(SCENE, seed)) == 0
        assert torch.equal(camera.found, first) and not torch.equal(camera.exact, first)


def test_inner_layers_hold_back_what_is_faint_there():
    camera, exact = Camera(Residual()), Camera(Residual())
    boxconv.accelerate(exact.fast, memory=PLENTY)
    x = SCENE.clone()
    x[..., 20:28, 20:28] += 0.04  # a little over the input's limit
    for model in camera, exact:
        model(SCENE), model(x)
    assert camera.layers[0].work_left == exact.layers[0].work_left > 0
    assert camera.layers[-1].work_left < exact.layers[-1].work_left / 2


def test_a_layer_between_pointwise_ones_passes_on_every_change():
    torch.manual_seed(0)
    layers = [nn.Conv2d(SCENE.shape[1], 8, 3, padding=1), *[nn.Conv2d(8, 8, 1) for _ in range(3)]]
    camera = Camera(nn.Sequential(*layers, nn.Conv2d(8, 8, 3, padding=1)).to(SCENE.dtype))
    x = SCENE.clone()
    x[..., 20:28, 20:28] += 0.06
    camera.check([SCENE, x])
    camera(SCENE)
    shares = [layer.work_left / layer.work for layer in camera.layers]
    assert 0 < shares[1] == shares[2] == shares[3] < shares[0]


def test_a_picture_is_held_back_no_further_than_its_noise():
    camera = Camera(Residual())
    boxconv.accelerate(camera.fast, memory=PLENTY, tolerance=0.5)
    camera(SCENE)
    assert camera(filmed(SCENE, 0)) == 0
    camera(SCENE + 0.06)  # a fifth of its spread
    assert camera.layers[0].work_left == camera.layers[0].work


def test_a_flat_picture_that_is_searched_anew_computes_only_what_changed():
    page = flat(1, 2, 200, 240)
    page[..., :40, :] = noise(2, 1, 2, 40, 240)  # or computing all its windows would be less work
    camera, x = Camera(Residual()), page.clone()
    camera(page)
    x[..., 100:140, 100:140] = noise(1, 1, 2, 40, 40)
    camera(x)
    assert 0.03 < camera.layers[0].new.float().mean() < 0.05
    camera.assert_near()


@pytest.mark.parametrize("last", [0.02, 50])
def test_nothing_drifts_in_a_slow_fade(last):
    camera, small = Camera(Residual()), SCENE[..., :20, :24]
    counts = camera.check(small * last ** (i / 120) for i in range(121))
    assert counts["inputs"] > 50 and counts["steps"] > 10


def test_the_spread_follows_the_scene():
    camera = Camera(Residual())
    camera.check(SCENE * 0.8**i for i in range(21))
    dim = SCENE * 0.8**20
    camera(dim)
    assert camera(filmed(dim, 0)) < 0.05
    assert 0 < camera(with_object(dim, 8, 0.02)) < 0.1  # which the first scene's spread would hide
    camera.assert_near()


def test_what_was_held_back_is_looked_at_again_when_the_spread_falls():
    camera, lamp = Camera(Residual()), with_object(SCENE, 8, 300)
    camera(lamp)
    faint = with_object(SCENE, 11, 1.5)  # beside the lamp
    assert camera(with_object(faint, 8, 300)) == 0
    camera.check([faint])
    assert len(memory_of(camera.fast).frames) == 1


def test_a_fall_in_one_region_is_not_computed_in_the_others():
    torch.manual_seed(0)
    camera = Camera(
        nn.Sequential(*[nn.Conv2d(len(SCENE[0]), len(SCENE[0]), 3) for _ in "ab"]).double()
    )
    room = SCENE.clone()
    room[..., :16, :20] /= 100
    camera(with_object(room.roll(16, 2), 8, 0.3).roll(-16, 2))  # in the dark corner
    assert 0 < camera(room) < 0.25
    camera.assert_near()


@pytest.mark.parametrize("bright", [np.s_[..., :8, 40:], np.s_[..., :5, :]], ids=["window", "bar"])
def test_a_bright_part_does_not_hide_a_change_in_the_dark(bright):
    camera, room = Camera(Residual()), SCENE / 200
    visited = with_object(room, 18, 0.012)
    room[bright] = visited[bright] = 1
    camera(room)
    before = camera.exact
    assert camera(visited) > 0
    effect, error = ((y - camera.exact).norm(dim=1).max() for y in (before, camera.found))
    assert error < 0.2 * effect


def test_a_cut_or_a_black_frame_needs_no_reset():
    camera, black = Camera(Residual()), torch.zeros_like(SCENE)
    scenes = SCENE, noise(1), black, SCENE, black, with_object(black, 9, 1e-3), black, SCENE / 100
    for scene in scenes:
        camera.check(filmed(scene, seed) for seed in range(2))
        assert camera(filmed(scene, 3)) < 0.05


@pytest.mark.parametrize(
    "scene", [SCENE, SCENE.float(), (SCENE[..., :1] > 0.9).expand_as(SCENE).double()]
)
def test_a_single_pixel_of_high_contrast_is_seen(scene):
    camera, x = Camera(Residual().to(scene.dtype)), filmed(scene, 1).to(scene.dtype)
    camera(scene)
    before, x[0, :, 21, 30] = camera.exact, 3
    assert 0 < camera(x) <= 1
    effect, error = ((y - camera.exact).norm(dim=1).max() for y in (before, camera.found))
    assert error < 0.2 * effect


@pytest.mark.parametrize("value", [torch.nan, torch.inf, -torch.inf, 1e30])
@pytest.mark.parametrize("at_first", [False, True])
@pytest.mark.parametrize("whole", [False, True])
def test_a_value_that_is_not_finite_is_a_change_and_leaves_no_trace(value, at_first, whole):
    camera, x = Camera(Residual()), SCENE.clone()
    x[... if whole else (0, 1, 20, 20)] = value
    if not at_first:
        camera(SCENE)
    assert camera(x) > 0
    assert torch.equal(camera.found.isfinite(), camera.exact.isfinite())
    camera.check([SCENE])
    assert camera(filmed(SCENE, 0)) == 0
    assert 0 < camera(with_object(SCENE, 40)) < 0.1


class Global(Residual):
    """With layers in which each position reads all others."""

    def __init__(self, between):
        super().__init__(between)
        self.squeeze, self.linear = nn.Conv2d(16, 16, 1), nn.Linear(16, 16)
        self.norm, self.attention = (
            nn.GroupNorm(4, 16),
            nn.MultiheadAttention(16, 2, batch_first=True),
        )
        self.mean, self.heat = 0.5, 1.0
        self.double().eval()

    def forward(self, x):
        return super().forward(x - self.mean)


def linear_gate(m, x):
    return x * (m.linear(x.mean((2, 3))) * m.heat).sigmoid()[:, :, None, None]


def attention(m, x):
    tokens = F.avg_pool2d(x, 2).flatten(2).mT
    tokens = tokens + m.attention(tokens * m.heat, tokens, tokens, need_weights=False)[0]
    return tokens.mT.unflatten(2, (x.shape[2] // 2, -1))


def written_through_a_view(m, x):
    y = x.roll(1, 1)
    y[:, :4].mul_(m.heat)
    return y


GLOBAL = {
    "gate": lambda m, x: x * m.squeeze(F.adaptive_avg_pool2d(x, 1) * m.heat).sigmoid(),
    "linear gate": linear_gate,
    "scalar gate": lambda m, x: x * (x.mean() * m.heat).sigmoid(),
    "group norm": lambda m, x: m.norm(x * m.heat),
    "instance norm": lambda m, x: F.instance_norm(x + m.heat * x * x),
    "attention": attention,
    "view": written_through_a_view,
}


@pytest.mark.parametrize("name", GLOBAL)
def test_the_layers_after_a_global_step_gain_too(name):
    camera = Camera(Global(GLOBAL[name]))
    camera(SCENE)
    assert_same(camera.found, camera.exact)
    for i in range(3):
        camera(filmed(with_object(SCENE, 10 + 4 * i, 1.5), i))
        camera.assert_near()
        first, *_, before_last, last = (step.work_left / step.work for step in camera.layers)
        assert 0 < first < 0.1 and 0 < before_last < 0.25 and last < 0.25
    camera.check(filmed(with_object(SCENE * 0.97**i, 10 + 4 * i), i) for i in range(6))


def nudging(name):
    return lambda model: model.get_parameter(name).data.view(-1)[3].add_(1e-4)


NUDGES = [
    *((name, nudging("block.0.weight")) for name in GLOBAL),
    *(("attention", nudging(name)) for name in ("stem.0.weight", "stem.1.bias", "head.1.bias")),
    ("attention", nudging("attention.in_proj_weight")),
    ("attention", nudging("attention.out_proj.bias")),
    ("linear gate", nudging("linear.bias")),
    ("gate", nudging("squeeze.bias")),
    ("group norm", nudging("norm.weight")),
    ("gate", lambda model: model.stem[1].running_mean.add_(1e-4)),
]


@pytest.mark.parametrize(("name", "nudge"), NUDGES)
def test_the_least_change_to_a_parameter_or_buffer_is_not_tolerated(name, nudge):
    camera, x = Camera(Global(GLOBAL[name])), SCENE[..., :16, :20]
    camera(x)
    before = camera.exact
    for model in camera:
        nudge(model)
    camera(x)
    assert 1e-10 < (camera.exact - before).abs().max() < 1e-3
    torch.testing.assert_close(camera.found, camera.exact, rtol=0, atol=1e-12)
    assert camera(x) == 0


class Swish(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        return x * x.sigmoid()


OUT_OF_SIGHT = {
    "autograd.Function": Swish.apply,
    "vmap": torch.vmap(torch.tanh),
    "as_subclass": lambda x: x.as_subclass(torch.Tensor).tanh(),
    "an index that cannot be hashed": lambda x: x[:, np.arange(16)],
    "a deep copy": copy.deepcopy,
    "a thin mask": lambda x: x * torch.ones(x.shape[3], dtype=torch.bool),
}


@pytest.mark.parametrize("name", OUT_OF_SIGHT)
def test_a_changed_weight_is_seen_behind_what_we_cannot_follow(name):
    camera = Camera(Residual(lambda m, x: OUT_OF_SIGHT[name](x)))
    camera(SCENE)
    for model in camera:
        nudging("block.0.weight")(model)
    camera(SCENE)
    torch.testing.assert_close(camera.found, camera.exact, rtol=0, atol=1e-12)


def test_a_changed_weight_is_seen_in_a_convolution_that_ran_dense():
    class Prefiltered(Residual):
        def forward(self, x):
            return super().forward(F.conv2d(x, self.filter.weight))

    model = Prefiltered()
    model.filter = nn.Conv2d(2, 2, 3).double()
    camera = Camera(model)
    camera(SCENE)
    for model in camera:
        nudging("filter.weight")(model)
    camera(SCENE)
    torch.testing.assert_close(camera.found, camera.exact, rtol=0, atol=1e-12)


def test_the_layers_after_an_autograd_function_gain_too():
    camera = Camera(Residual(lambda m, x: Swish.apply(x)))
    camera(SCENE)
    assert 0 < camera(filmed(with_object(SCENE, 9), 0)) < 0.1


@pytest.mark.parametrize("name", GLOBAL)
@pytest.mark.parametrize("number", ["mean", "heat"])
def test_a_number_in_the_models_code_counts_as_input(name, number):
    camera = Camera(Global(GLOBAL[name]))
    camera(SCENE)
    for model in camera:
        setattr(model, number, 3.0)
    camera.check([SCENE])


def test_only_the_steps_from_a_changed_weight_on_are_computed_afresh():
    camera = Camera(Residual())
    camera(SCENE)
    nudging("head.1.weight")(camera.fast)
    camera(filmed(SCENE, 0))
    assert [step.work_left / step.work for step in camera.layers] == [0, 0, 1, 1]


def test_cameras_take_turns():
    camera = Camera(Residual())
    for i in range(9):
        share = camera(filmed(with_object(noise(i % 3), 4 * i), i))
        assert share == 1 if i < 3 else 0 < share < 0.15
        camera.assert_near()


def test_each_camera_of_a_batch_has_its_own_spread():
    camera, brightness = Camera(Residual()), torch.tensor([100, 0.01])[:, None, None, None]
    scenes = noise(0, 2, 2, 40, 52)
    camera(scenes * brightness)
    assert camera(filmed(scenes, 0) * brightness) == 0
    scenes[1] = with_object(scenes[1], 9)
    assert 0 < camera(filmed(scenes, 1) * brightness) < 0.05
    assert [bool(mask.any()) for mask in camera.layers[-1].new] == [False, True]
    camera.check(filmed(with_object(scenes, 4 * i), i) * brightness for i in range(4))


def test_cameras_on_threads():
    camera = Camera(Residual())

    @torch.no_grad()
    def watch(source):
        first = camera.fast(scene := noise(source))
        for i in range(8):
            assert torch.equal(camera.fast(filmed(scene, i)), first)
        for x in (filmed(with_object(scene, 4 * i), i) for i in range(8)):
            assert_within(camera.fast(x), camera.plain(x), 4 * TOLERANCE)

    with ThreadPoolExecutor(3) as pool:
        list(pool.map(watch, range(3)))


@pytest.mark.parametrize("memory", [1, 100_000, 500_000, 900_000])
@pytest.mark.parametrize("name", ["linear gate", "attention"])
def test_any_budget_holds(memory, name):
    camera = Camera(Global(GLOBAL[name]), memory)
    for i in range(3):
        camera.check([filmed(with_object(SCENE, 4 * i), i)])
        assert kept(camera.fast) <= memory


@pytest.mark.parametrize("learner", ["model", "head", "input"])
def test_a_call_that_needs_gradients_is_exact(learner):
    camera, results = Camera(Residual()), []
    camera(SCENE)
    for model in camera:
        model.requires_grad_(learner == "model").head.requires_grad_(learner != "input")
        x = filmed(SCENE, 0).requires_grad_(learner == "input")
        loss_of(y := model(x)).backward()
        results.append((y.detach(), x.grad, [weight.grad for weight in model.parameters()]))
    torch.testing.assert_close(*results, rtol=1e-9, atol=1e-10)
    assert camera(filmed(SCENE, 1)) == 0


@pytest.mark.parametrize(
    ("settings", "error"),
    [
        *(
            ({"tolerance": bad, "memory": 2**20}, ValueError)
            for bad in (-0.1, np.nan, np.inf, 10**400)
        ),
        *(({"tolerance": bad, "memory": 2**20}, TypeError) for bad in ("0.1", None, True, 1j)),
        ({"tolerance": 0.1}, ValueError),
        ({"tolerance": 0.1, "memory": 0}, ValueError),
    ],
)
def test_a_bad_tolerance_changes_nothing(settings, error):
    camera = Camera(Residual())
    camera(SCENE)
    for model in camera:
        with pytest.raises(error, match="tolerance"):
            boxconv.accelerate(model, **settings)
    assert not is_accelerated(camera.plain)
    assert camera(filmed(SCENE, 0)) == 0


def test_accelerating_again_sets_the_tolerance_anew():
    camera = Camera(Residual())
    camera(SCENE)
    boxconv.accelerate(camera.fast, memory=PLENTY)
    camera(SCENE), camera(filmed(SCENE, 0))
    assert_same(camera.found, camera.exact)


def saved_and_loaded(model):
    torch.save(model, file := io.BytesIO())
    return torch.load(io.BytesIO(file.getvalue()), weights_only=False)


@pytest.mark.parametrize(
    "duplicate", [copy.deepcopy, lambda model: pickle.loads(pickle.dumps(model)), saved_and_loaded]
)
@pytest.mark.parametrize("make", [Residual, lambda: torch.fx.symbolic_trace(Residual())])
def test_a_copy_has_the_tolerance_and_no_frame(make, duplicate):
    camera = Camera(make())
    camera(SCENE)
    camera.fast = duplicate(camera.fast)
    assert memory_of(camera.fast).tolerance == TOLERANCE
    assert camera(filmed(SCENE, 0)) == 1
    assert_same(camera.found, camera.exact)
    assert camera(filmed(SCENE, 1)) == 0
