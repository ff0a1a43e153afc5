"""Draw the results of simulations."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from fountainstore.errors import FileError, Unsupported, naming, require_choice
from fountainstore.simulation.trials import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def require_drawable(path: Path) -> None:
    """Raise if no plot can be saved at `path`, so that this shows before the trials run."""
    require_choice("kind of picture", path.suffix.lower(), (".png", ".svg", ".pdf"))
    if not path.parent.is_dir():
        raise FileError(f"{path} cannot be written: {path.parent} is not a directory")
    try:
        import matplotlib  # noqa: F401
    except ImportError:
        raise Unsupported("plots need matplotlib: pip install 'fountainstore[plot]'") from None


def draw(view: str, results: Sequence[Result], path: Path) -> None:
    """Save a picture of the "overhead", the "progress" or the "histogram" of these results."""
    require_drawable(path)
    from matplotlib.figure import Figure

    figure = Figure(figsize=(8, 4.5), layout="constrained")
    axes = figure.subplots()
    views = {"overhead": _overhead, "progress": _progress, "histogram": _histogram}
    views[require_choice("view", view, views)](axes, results)
    axes.grid(alpha=0.3)
    figure.legend(loc="outside right upper")
    with naming(f"{path} cannot be written"):
        figure.savefig(path, dpi=110)


def _overhead(axes: Axes, results: Sequence[Result]) -> None:
    for label in dict.fromkeys(result.label for result in results):
        own = [result for result in results if result.label == label]
        sizes = [result.n for result in own]
        [line] = axes.plot(sizes, [100 * r.mean for r in own], "o-", markersize=3, label=label)
        axes.plot(sizes, [100 * r.p90 for r in own], ".:", markersize=3, color=line.get_color())
    axes.set_xscale("log", base=2)
    if all(result.mean for result in results):
        axes.set_yscale("log")
    else:
        axes.set_yscale("symlog", linthresh=1)
        axes.set_ylim(bottom=0)
    axes.set(xlabel="source symbols", ylabel="overhead, %", title="Mean (solid) and p90 (dotted)")


def _progress(axes: Axes, results: Sequence[Result]) -> None:
    for result in results:
        [line] = axes.plot(result.received, result.decoded_mean, label=result.label)
        axes.plot(result.received, result.decoded_p10, ":", color=line.get_color())
    title = f"n = {results[0].n:,}: mean (solid) and nine trials in ten (dotted)"
    axes.set(xlabel="symbols received", ylabel="source symbols decoded", title=title)


def _histogram(axes: Axes, results: Sequence[Result]) -> None:
    low, high = results[0].n, max(max(result.needed) for result in results) + 1
    step = -(-(high - low) // 60)
    for result in results:
        axes.hist(result.needed, range(low, high + step, step), alpha=0.55, label=result.label)
    axes.set(xlabel="symbols needed", ylabel="trials", title=f"n = {low:,}")
