"""The boxlet algorithm's four steps on one MNIST digit: checked against F.conv2d, and drawn.

python examples/four_steps.py
"""

import cli
import digits
import torch
import torch.nn.functional as F
from matplotlib.figure import Figure

import boxconv


def main() -> None:
    parser = cli.parser(__doc__)
    parser.add_argument("--threshold", type=cli.not_negative, default=0.5)
    args = parser.parse_args()
    digit = digits.bundled_digits()[1].images[0, 0]
    kernel = torch.tensor([1.0, 4, 6, 4, 1]).outer(torch.tensor([-1.0, -2, 0, 2, 1])) / 48  # edges

    # 1. Quantize: cover the digit with constant boxes.
    boxlets = boxconv.quantize(digit, args.threshold)
    # 2. Differentiate along both axes: only the boxes' corners remain, as impulses.
    places, values = boxlets.impulses()
    # 3. Scatter: add the kernel once per impulse. It is flipped, as F.conv2d correlates.
    scattered = torch.zeros(33, 33, dtype=torch.float64)
    for (y, x), value in zip(places.tolist(), values, strict=True):
        scattered[y : y + 5, x : x + 5] += value * kernel.flip(0, 1).double()
    # 4. Integrate: cumulative sums undo step 2. The rim is where the kernel overhangs the digit.
    output = scattered.cumsum(0).cumsum(1)[2:30, 2:30].float()

    weight = kernel[None, None]
    expected = F.conv2d(boxlets.to_dense()[None], weight, padding=2)[0]
    tuned = boxconv.boxlet_conv2d(
        digit[None], weight, padding=2, threshold=args.threshold, backend="impulses"
    )[0]
    print(f"{digit.numel()} pixels, {boxlets.num_boxlets} boxes, {len(values)} impulses")
    for name, result in ("these four steps", output), ('backend="impulses"', tuned):
        torch.testing.assert_close(result, expected)
        print(f"{name}: within {(result - expected).abs().max():.0e} of F.conv2d on the boxes")

    figure = Figure((13, 2.9), layout="constrained")
    axes = figure.subplots(1, 5)
    axes[0].imshow(digit, cmap="gray")
    boxconv.draw(boxlets, axes[1], impulses=False)
    boxconv.draw(boxlets, axes[2], boxes=False)
    for ax, image in (axes[3], scattered[2:30, 2:30]), (axes[4], output):
        ax.imshow(image, cmap="RdBu_r", vmin=-image.abs().max(), vmax=image.abs().max())
    steps = "a digit", "1. quantize", "2. differentiate", "3. scatter", "4. integrate"
    for ax, title in zip(axes, steps, strict=True):
        ax.set_title(title)
        ax.set_axis_off()
    cli.save(figure, args.out / "four_steps.png", dpi=80)


if __name__ == "__main__":
    main()
