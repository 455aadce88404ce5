"""The look that all plots share."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# Okabe and Ito's colours, which stay distinct for colour-blind readers.
BLUE, ORANGE, GREEN, RED, PURPLE, SKY = "#0072b2", "#e69f00", "#009e73", "#d55e00", "#cc79a7", "#56b4e9"
GREY, INK = "#98a2b0", "#1c2430"
_MOST_TICKS = 50


def literal(text: str, longest: int = 40) -> str:
    """Text that matplotlib shows as it is, instead of reading it as mathtext or hiding it."""
    shown = text if len(text) <= longest else text[: longest - 1] + "\u2026"
    return " " * shown.startswith("_") + shown.replace("$", r"\$")  # a legend drops a label that starts so


def new_axes(ax: "Axes | None", title: str) -> "Axes":
    """``ax``, or else those of a new figure with this title."""
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    return titled(plt.figure(figsize=(9, 3.8), layout="constrained"), title)


def titled(figure: "Figure", title: str) -> "Axes":
    """The title is the figure's, so that it stands above a legend of any height."""
    if title:
        figure.suptitle(literal(title, 90), x=0.01, ha="left", fontweight="bold")
    return figure.add_subplot()


def name_places(ax: "Axes", names: list[str], upright: bool = False) -> None:
    step = -(-len(names) // _MOST_TICKS) or 1
    upright = upright or sum(len(name.split("\n")[0]) + 1 for name in names[::step]) > 120
    ax.set_xticks(range(0, len(names), step), names[::step], rotation=90 if upright else 0, fontsize=9)


def tidy(ax: "Axes", xlabel: str = "", ylabel: str = "") -> "Axes":
    """Label the axes, lighten the frame, and put any legend above the data."""
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(axis="y", color="#e6eaef")
    ax.set_axisbelow(True)
    for axis, label in ((ax.xaxis, xlabel), (ax.yaxis, ylabel)):
        if label:
            axis.set_label_text(literal(label, 100))
        if hasattr(formatter := axis.get_major_formatter(), "set_useOffset"):
            formatter.set_useOffset(False)
            formatter.set_scientific(False)  # type: ignore[attr-defined]
    if labels := ax.get_legend_handles_labels()[1]:
        ax.legend(
            loc="lower left",
            bbox_to_anchor=(0, 1),
            ncols=min(len(labels), 4),
            frameon=False,
            borderaxespad=0.2,
        )
    return ax
