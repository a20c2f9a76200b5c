"""Other people's models, accelerated and compiled, and called as their users do. See packages.sh.

The weights are random, and nothing is downloaded.
"""

import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from passes import assert_close, assert_same, watching
from torch import Tensor, nn

import boxconv

Line = Callable[[Any], object]  # what a user adds

# Each package reads these as it is imported, so the imports are in the cases.
OFFLINE = {
    "HF_HUB_OFFLINE": "1",
    "HF_HUB_DISABLE_TELEMETRY": "1",
    "YOLO_OFFLINE": "true",
    "YOLO_AUTOINSTALL": "false",
}
HOMES = "HF_HOME", "TORCH_HOME", "YOLO_CONFIG_DIR", "EASYOCR_MODULE_PATH"


@pytest.fixture(scope="session", autouse=True)
def _offline(tmp_path_factory: pytest.TempPathFactory) -> Iterator[None]:
    attempts = []

    def refuse(event: str, args: tuple[Any, ...]) -> None:
        if event in ("socket.connect", "socket.getaddrinfo", "socket.gethostbyname"):
            attempts.append((event, args))  # as a package may swallow the error
            raise OSError("these checks do not use the network")

    sys.addaudithook(refuse)
    with pytest.MonkeyPatch.context() as patch:
        homes = {name: str(tmp_path_factory.mktemp(name)) for name in HOMES}
        for name, value in (OFFLINE | homes).items():
            patch.setenv(name, value)
        patch.chdir(tmp_path_factory.mktemp("runs"))
        yield
    assert not attempts


def picture(height: int = 256, width: int = 320, seed: int = 0) -> np.ndarray:
    """Three coloured boxes on white, as bytes with the channels last."""
    random = np.random.default_rng(seed)
    image = np.full((height, width, 3), 255, np.uint8)
    for _ in range(3):
        top, left = random.integers(height * 3 // 4), random.integers(width * 3 // 4)
        image[top : top + height // 4, left : left + width // 3] = random.integers(200, size=3)
    return image


def batch(*images: np.ndarray) -> Tensor:
    return torch.from_numpy(np.stack(images)).permute(0, 3, 1, 2).contiguous() / 255


def settled(model: nn.Module) -> nn.Module:
    """With untrained batch norms, the input fades out before the last layer."""
    for module in model.modules():
        if isinstance(module, nn.BatchNorm2d):
            module.momentum = 1.0
            nn.init.constant_(module.weight, 0.5)
    with torch.no_grad():
        model.train()(batch(*(picture(seed=seed) for seed in range(2, 6))))
    return model.eval()


def assert_compressed(steps: list[Any], least: int) -> None:
    convolutions = [step for step in steps if step.operation == "conv2d"]
    compressed = sum(bool(step.entries) for step in convolutions)
    print(f"{compressed} convolutions ran compressed")
    assert compressed >= least, [step.reason for step in convolutions]


def compiled(model: nn.Module) -> None:
    """In place, so that the package's own code goes on calling the model."""
    torch.compiler.reset()  # or earlier cases would have used up Dynamo's variants
    model.compile(backend="boxconv")


def check(
    make: Callable[[], Any],
    use: Callable[[Any, np.ndarray], Any],
    line: Line = boxconv.accelerate,
    size: tuple[int, int] = (256, 320),
    least: int = 2,
) -> Any:
    """`use(make(), picture)` gives the same after `line`, with `least` convolutions compressed."""

    def made() -> Any:
        torch.manual_seed(0)
        return make()

    plain, ours = made(), made()
    line(ours)
    with torch.no_grad():
        expected = use(plain, picture(*size))
        with pytest.raises(AssertionError):  # or any result would pass
            assert_close(use(plain, picture(*size, seed=1)), expected)
        for _ in range(2):  # a wrapper may set itself up in its first call
            with watching() as steps:
                found = use(ours, picture(*size))
            assert_same(found, expected)
            assert_compressed(steps, least)
        assert_same(use(ours, picture(*size)), expected)  # only an unwatched call is replayed
    return found


def ways(*methods: str) -> Any:
    """Each method of an accelerated model, and the call of a compiled one."""
    cases = [pytest.param(method, boxconv.accelerate, id=method) for method in methods]
    last = pytest.param("__call__", compiled, id="compiled")
    return pytest.mark.parametrize(("method", "line"), [*cases, last])


both_ways = pytest.mark.parametrize("way", [boxconv.accelerate, compiled])


@ways("__call__", "forward_features")
@pytest.mark.parametrize("name", ["resnet18", "efficientnet_b0"])
def test_timm(name: str, method: str, line: Line) -> None:
    import timm

    check(
        lambda: settled(timm.create_model(name, pretrained=False)),
        lambda model, image: getattr(model, method)(batch(image)),
        line,
    )


@ways("__call__", "predict", "encoder")
def test_segmentation_models_pytorch(method: str, line: Line) -> None:
    import segmentation_models_pytorch as smp

    check(
        lambda: settled(smp.Unet("resnet18", encoder_weights=None, classes=3)),
        lambda model, image: getattr(model, method)(batch(image)),
        line,
    )


@both_ways
def test_easyocr(tmp_path: Path, way: Line) -> None:
    import easyocr
    from easyocr.config import detection_models
    from easyocr.craft import CRAFT
    from easyocr.utils import calculate_md5

    torch.manual_seed(0)
    weights = tmp_path / detection_models["craft"]["filename"]
    torch.save(settled(CRAFT()).state_dict(), weights)

    def make() -> Any:
        with mock.patch.dict(detection_models["craft"], md5sum=calculate_md5(weights)):
            return easyocr.Reader(
                ["en"],
                gpu=False,  # so that it quantizes the detector
                model_storage_directory=str(tmp_path),
                download_enabled=False,
                recognizer=False,
            )

    def use(reader: Any, image: np.ndarray) -> Any:
        scores = []
        with reader.detector.register_forward_hook(lambda _, args, y: scores.append(y)):
            boxes = reader.detect(image, min_size=0)
        assert boxes != ([[]], [[]])
        return boxes, scores

    check(make, use, lambda reader: way(reader.detector))


def yolo() -> Any:
    from ultralytics import YOLO, settings

    settings.update(sync=False)
    torch.manual_seed(0)
    model = YOLO("yolo11n.yaml")
    settled(model.model)
    return model


def detections(model: Any, image: np.ndarray, method: str = "predict") -> Any:
    options = {"imgsz": 320, "conf": 1e-6, "max_det": 5, "device": "cpu", "verbose": False}
    (result,) = getattr(model, method)(image, **options)
    assert len(result.boxes) == 5
    return result.boxes.xyxy, result.boxes.conf.log(), result.boxes.cls


def compile_predictor(model: Any) -> None:
    """The first prediction sets up the network that all later ones call."""
    detections(model, picture())
    compiled(model.predictor.model)


@pytest.mark.parametrize(
    ("line", "method"),
    [
        (boxconv.accelerate, "__call__"),
        (boxconv.accelerate, "predict"),
        (lambda model: boxconv.accelerate(model.model), "predict"),
        (lambda model: boxconv.accelerate(model.fuse()), "predict"),
        (lambda model: boxconv.accelerate(model).fuse(), "predict"),
        (compile_predictor, "predict"),
    ],
    ids=["call", "predict", "the network inside", "fused before", "fused after", "compiled"],
)
def test_ultralytics(line: Line, method: str) -> None:
    check(yolo, lambda model, image: detections(model, image, method), line)


def test_ultralytics_with_a_tolerance() -> None:
    def filmed(scene: int, noise: int) -> np.ndarray:
        """With a grey level of camera noise."""
        image = picture(seed=scene).clip(1, 254)
        return (image + np.random.default_rng(noise).integers(-1, 2, image.shape)).astype(np.uint8)

    def share_left(model: Any, image: np.ndarray) -> float:
        with watching() as steps:
            detections(model, image)
        return sum(step.work_left for step in steps) / sum(step.work for step in steps)

    plain, exact, tolerant = yolo(), yolo(), yolo()
    boxconv.accelerate(exact, memory=2**30)
    boxconv.accelerate(tolerant, memory=2**30, tolerance=0.1)
    for model in exact, tolerant:
        assert_same(detections(model, filmed(0, 0)), detections(plain, filmed(0, 0)))
    assert share_left(exact, filmed(0, 1)) > 0.9
    assert share_left(tolerant, filmed(0, 1)) < 0.1
    assert share_left(tolerant, filmed(1, 2)) > 0.5  # the boxes have moved


def test_ultralytics_training(tmp_path: Path) -> None:
    from PIL import Image
    from ultralytics.utils import USER_CONFIG_DIR

    (USER_CONFIG_DIR / "Arial.ttf").touch()  # or it downloads that font, for plots that are off
    for folder in "images", "labels":
        (tmp_path / folder).mkdir()
    for seed in range(2):
        Image.fromarray(picture(seed=seed)).save(tmp_path / f"images/{seed}.png")
        (tmp_path / f"labels/{seed}.txt").write_text("0 0.5 0.5 0.4 0.3")
    data = tmp_path / "boxes.yaml"
    data.write_text(f"path: {tmp_path}\ntrain: images\nval: images\nnames: [box]")

    def train(model: Any) -> tuple[Any, list[Any]]:
        """The loss and the gradients of its only step, and what `accelerate` did."""
        learned = []

        def note_gradient(trainer: Any) -> None:
            next(trainer.model.parameters()).register_hook(lambda x: learned.append(x.clone()))

        model.add_callback("on_train_start", note_gradient)
        model.add_callback("on_train_batch_end", lambda run: learned.append(run.loss.detach()))
        options = {"epochs": 1, "batch": 2, "imgsz": 320, "workers": 0, "device": "cpu"}
        with watching() as steps:
            model.train(data=str(data), project=str(tmp_path), plots=False, amp=False, **options)
        assert len(learned) == 2 and learned[0].any()
        return learned, steps

    expected, steps = train(boxconv.accelerate(yolo()))
    assert not steps  # the trainer builds a network of its own
    model = yolo()
    model.add_callback("on_train_start", lambda trainer: boxconv.accelerate(trainer.model))
    found, steps = train(model)
    assert_close(found, expected, 1e-2)  # batch norms of flat maps magnify rounding
    assert_compressed(steps, 2)
    # The trainer saves an average that it copied before the callback, so the file needs no boxconv.
    assert b"boxconv.palette" not in model.trainer.last.read_bytes()


@pytest.mark.parametrize("method", ["encode", "decode"])
@both_ways
def test_diffusers(method: str, way: Line) -> None:
    from diffusers import AutoencoderKL

    def make() -> Any:
        return AutoencoderKL(
            down_block_types=("DownEncoderBlock2D",) * 3,
            up_block_types=("UpDecoderBlock2D",) * 3,
            block_out_channels=(32, 64, 64),
            latent_channels=3,
        ).eval()

    def use(vae: Any, image: np.ndarray) -> Any:
        if method == "decode":
            return vae.decode(batch(image)).sample
        latents = vae.encode(batch(image)).latent_dist
        return latents.parameters, latents.mean, latents.std, latents.sample(torch.manual_seed(0))

    def line(vae: Any) -> object:
        return way(getattr(vae, f"{method}r") if way is compiled else vae)

    check(make, use, line, size=(128, 160) if method == "encode" else (64, 80))


@both_ways
def test_stable_baselines3(tmp_path: Path, way: Line) -> None:
    import gymnasium
    from stable_baselines3 import PPO

    class Game(gymnasium.Env):
        observation_space = gymnasium.spaces.Box(0, 255, (210, 160, 3), np.uint8)
        action_space = gymnasium.spaces.Box(-1, 1, (4,))

    def make() -> Any:
        return PPO("CnnPolicy", Game(), n_steps=64, seed=0, device="cpu")

    def use(agent: Any, image: np.ndarray) -> Any:
        frames = np.stack([image, image[::-1], image[:, ::-1], image[::-1, ::-1]])
        actions, _ = agent.predict(frames, deterministic=True)
        assert type(actions) is np.ndarray
        return torch.from_numpy(actions) * 100  # an untrained policy's actions are small

    def line(agent: Any) -> None:
        way(agent.policy.features_extractor if way is compiled else agent.policy)
        agent.save(tmp_path / "agent")

    found = check(make, use, line, size=(210, 160), least=1)
    assert_close(use(PPO.load(tmp_path / "agent", device="cpu"), picture(210, 160)), found)


@both_ways
def test_lightning(tmp_path: Path, way: Line) -> None:
    import lightning

    class Segmenter(lightning.LightningModule):
        def __init__(self, width: int) -> None:
            super().__init__()
            self.save_hyperparameters()
            self.layers = nn.Sequential(
                # The gradient of a bias before a norm would be rounding alone.
                *(nn.Conv2d(3, width, 5, padding=2, bias=False), nn.BatchNorm2d(width), nn.ReLU()),
                *(nn.Conv2d(width, width, 3, padding=1), nn.ReLU(), nn.Conv2d(width, 2, 1)),
            ).double()  # or loading a checkpoint would round it
            self.gradients: list[list[Tensor]] = []

        def training_step(self, pair: list[Tensor], batch_idx: int) -> Tensor:
            loss = F.cross_entropy(self.layers(pair[0]), pair[1])
            self.log("loss", loss)
            return loss

        def validation_step(self, pair: list[Tensor]) -> None:  # Lightning reads the signature
            self.log("validation", F.cross_entropy(self.layers(pair[0]), pair[1]))

        def on_after_backward(self) -> None:
            self.gradients.append([parameter.grad.clone() for parameter in self.parameters()])

        def configure_optimizers(self) -> torch.optim.Optimizer:
            return torch.optim.SGD(self.parameters(), lr=0.1, momentum=0.9)

    x = batch(*(picture(128, 160, seed) for seed in range(4)))
    loader = torch.utils.data.DataLoader(list(zip(x, (x[:, 0] < 1).long(), strict=True)), 2)

    def line(model: Any) -> object:
        return way(model.layers if way is compiled else model)

    def fit(line: Line, epochs: int, checkpoint: Path | None = None) -> Any:
        torch.manual_seed(0)
        line(model := Segmenter(16))
        trainer = lightning.Trainer(
            accelerator="cpu",
            precision="64-true",  # in float32, torch's own gradients on flat images are off by 4e-4
            max_epochs=epochs,
            logger=False,
            enable_checkpointing=False,
            enable_progress_bar=False,
            num_sanity_val_steps=0,
        )
        trainer.fit(model, loader, loader, ckpt_path=checkpoint)
        trainer.save_checkpoint(tmp_path / f"{epochs}.ckpt")
        return model.gradients, dict(model.state_dict()), dict(trainer.callback_metrics)

    gradients, *results = fit(lambda model: model, 2)
    with watching() as steps:
        first, state, _ = fit(line, 1)
        second, *found = fit(line, 2, tmp_path / "1.ckpt")
    assert_same((first + second, found), (gradients, results))
    assert_compressed(steps, 3 * 8)  # every layer, in four steps of training and of validation
    assert_same(dict(Segmenter.load_from_checkpoint(tmp_path / "1.ckpt").state_dict()), state)


@pytest.mark.parametrize("windows", [False, True], ids=["whole", "sliding_window"])
@both_ways
def test_monai(windows: bool, way: Line) -> None:
    from monai.data import MetaTensor
    from monai.inferers import sliding_window_inference
    from monai.networks.nets import UNet

    affine = torch.diag(torch.tensor([0.5, 2, 1, 1], dtype=torch.float64))

    def use(model: nn.Module, image: np.ndarray) -> Any:
        scan = MetaTensor(batch(image)[0, :1], affine=affine, meta={"patient": "A"})
        x = torch.utils.data.default_collate([scan])
        y = sliding_window_inference(x, (128, 160), 2, model) if windows else model(x)
        assert type(y) is MetaTensor and torch.equal(y.affine, affine) and y.meta["patient"] == "A"
        return y, y.as_tensor(), y.is_batch

    # Dynamo cannot trace a MetaTensor, so a compiled model gains only on the plain windows.
    least = 0 if way is compiled and not windows else 2
    check(
        lambda: UNet(2, 1, 2, (16, 32, 64), (2, 2), num_res_units=2).eval(), use, way, least=least
    )
