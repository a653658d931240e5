"""The look that all figures share. Matplotlib loads only when one is drawn."""

import io
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from ...base.errors import InputError
from ...db.output import check_output, whole_file
from .sections import Picture

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# Distinct to readers with any kind of colour blindness.
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9")


def chart(x_label: str, y_label: str, shares: bool = False) -> "tuple[Figure, Axes]":
    from matplotlib.figure import Figure
    from matplotlib.ticker import PercentFormatter

    figure = Figure(figsize=(5.4, 3.4), layout="constrained")
    axes = figure.subplots()
    axes.set_prop_cycle(color=COLOURS)
    axes.set(xlabel=x_label, ylabel=y_label, axisbelow=True)
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(color="#e6e6e6")
    if shares:
        axes.yaxis.set_major_formatter(PercentFormatter(1))
    return figure, axes


def save_pictures(pictures: Sequence[Picture], path: Path) -> None:
    if path.suffix.lower() not in (".png", ".svg", ".pdf"):
        raise InputError(path, "name the figure .png, .svg or .pdf")
    if not pictures:
        raise InputError(path, "there is nothing to draw")
    paths = [path, *(path.with_stem(f"{path.stem}-{number}") for number in range(2, len(pictures) + 1))]
    for own in paths:
        check_output(own)
    for picture, own in zip(pictures, paths, strict=True):
        save_figure(picture.draw(), own)


def save_figure(figure: "Figure", path: Path) -> None:
    """In the format that the name ends in."""
    image = io.BytesIO()  # Matplotlib's writers do not all survive a failed write
    figure.savefig(image, format=path.suffix[1:].lower(), dpi=150)
    with whole_file(path) as file:
        file.write(image.getbuffer())
