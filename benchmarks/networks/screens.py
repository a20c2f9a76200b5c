"""Pages and screens of made-up text, drawn from fixed seeds. Each is (1, 3, height, width)."""

import functools
import random
import string

from PIL import Image, ImageDraw, ImageFont
from torch import Tensor

from .drawings import as_tensor

# How often English uses each letter, roughly. A short list of words would repeat too much.
_OFTEN = 8, 2, 3, 4, 13, 2, 2, 6, 7, 0.2, 1, 4, 2, 7, 8, 2, 0.1, 6, 6, 9, 3, 1, 2, 0.2, 2, 0.1
_CELL_WIDTH, _CELL_HEIGHT = 8, 17
_GUTTER = 4  # columns
_COLOURS = "gainsboro", "gainsboro", "skyblue", "khaki", "darkseagreen"

Line = tuple[int, list[str]]  # its indent and its words


@functools.cache
def _font(name: str, size: int) -> ImageFont.FreeTypeFont:
    from matplotlib.font_manager import findfont

    return ImageFont.truetype(findfont(name), size)


def _words(chance: random.Random, count: int) -> list[str]:
    lengths = [chance.randint(2, 8) for _ in range(count)]
    return ["".join(chance.choices(string.ascii_lowercase, _OFTEN, k=n)) for n in lengths]


def page() -> Tensor:
    """A heading and paragraphs of smoothed, proportional letters, between margins."""
    chance, image = random.Random(0), Image.new("RGB", (480, 640), "white")
    pen, font = ImageDraw.Draw(image), _font("DejaVu Serif", 11)
    pen.text((48, 44), " ".join(_words(chance, 4)).title(), "black", _font("DejaVu Serif", 18))
    lines = []
    for _ in range(8):
        words = _words(chance, chance.randint(35, 80))
        while words:
            lines.append(words.pop())
            while words and font.getlength(f"{lines[-1]} {words[-1]}") < 384:
                lines[-1] += f" {words.pop()}"
        lines.append("")
    for top, line in zip(range(84, 590, 15), lines, strict=False):
        pen.text((48, top), line, "black", font)
    return as_tensor(image)


def _document() -> list[Line]:
    chance = random.Random(0)
    lengths = chance.choices([0, 2, 4, 5, 6, 7, 8], k=200)
    return [(4 * chance.randrange(3), _words(chance, length)) for length in lengths]


def _window(lines: list[Line], first: int, size: tuple[int, int], cursor: int) -> Tensor:
    """An editor that shows the lines from `first` on, with its cursor at the end of one."""
    image, font = Image.new("RGB", size, (30, 30, 36)), _font("DejaVu Sans Mono", 13)
    pen, rows = ImageDraw.Draw(image), size[1] // _CELL_HEIGHT - 2

    def write(row: int, column: int, text: str, colour: str) -> None:
        for place, letter in enumerate(text, column):
            pen.text((_CELL_WIDTH * place, _CELL_HEIGHT * row), letter, colour, font)

    for row, (indent, words) in enumerate(lines[first : first + rows], 1):
        write(row, 0, f"{first + row:3}", "gray")
        column = _GUTTER + indent
        for word in words:
            write(row, column, word, _COLOURS[sum(word.encode()) % len(_COLOURS)])
            column += len(word) + 1
        if first + row - 1 == cursor:
            write(row, column, "█", "white")
    for row, text in (0, "File  Edit  View  Help"), (rows + 1, f"notes.txt  line {cursor + 1}"):
        pen.rectangle((0, _CELL_HEIGHT * row, size[0], _CELL_HEIGHT * (row + 1) - 1), "steelblue")
        write(row, 1, text, "white")
    return as_tensor(image)


def screen() -> Tensor:
    return _window(_document(), 0, (512, 384), 5)


def editor() -> list[Tensor]:
    """Frames 1 to 6 type a word each, 7 to 10 scroll by three lines, and 11 and 12 turn a page."""
    lines, size, typed = _document(), (512, 320), _words(random.Random(1), 6)
    frames = []
    for count in range(len(typed) + 1):
        lines[5] = 0, typed[:count]
        frames.append(_window(lines, 0, size, 5))
    return frames + [_window(lines, first, size, first + 5) for first in (3, 6, 9, 12, 28, 44)]
