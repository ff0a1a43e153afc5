"""fountainstore simulate"""

from pathlib import Path
from typing import Any

import click

from fountainstore.cli import options as shared
from fountainstore.cli import paths
from fountainstore.cli.bars import progress
from fountainstore.cli.output import say, say_json, say_table
from fountainstore.simulation import Result, paper_codes, parse_code, plots
from fountainstore.simulation import simulate as run
from fountainstore.simulation.trials import Code

_VIEWS = ("overhead", "progress", "histogram")
_NOT_OPTIONS = {"code", "label", "n", "progress", "seed", "source_symbols", "trials"}


@click.command()
@click.argument("codes", nargs=-1, shell_complete=shared.complete_codec, metavar="[CODE]...")
@click.option("-n", "--symbols", type=int, multiple=True, help="Source symbols. [default: 1000]")
@click.option("--sweep", is_flag=True, help="Run n = 2, 4, ... up to -n, or to 2^18.")
@click.option("--trials", type=int, default=1000, show_default=True)
@click.option("--seed", type=int, default=0, show_default=True)
@click.option("--width", type=int, help="Bit planes. [default: 64; the paper's codes: 256]")
@click.option("--show", type=click.Choice(_VIEWS), default=_VIEWS[0], show_default=True)
@click.option("--plot", type=paths.OUTPUT, metavar="FILE", help="Also draw it, as PNG, SVG or PDF.")
@shared.as_json
def simulate(
    codes: tuple[str, ...],
    symbols: tuple[int, ...],
    sweep: bool,
    trials: int,
    seed: int,
    width: int | None,
    show: str,
    plot: Path | None,
    as_json: bool,
) -> None:
    """Run the decoders without data, and count the symbols that they need.

    A CODE is `uncoded`, or a codec with options, such as
    cyclone:precode=false,distribution=ideal,decoder=double. A bare name is the codec as the store
    uses it. LABEL=CODE names it in the output.

    With no CODE, the six codes of the paper "Cyclone Codes" are run.
    """
    sizes = list(symbols or [1000])
    if sweep:
        sizes = [1 << power for power in range(1, max(*symbols or [1 << 18], 2).bit_length())]
    if len(sizes) > 1 and show != "overhead":
        raise click.UsageError(f"--show {show} needs a single -n")
    chosen = dict(map(_labelled, codes)) or paper_codes()
    common: dict[str, Any] = {"seed": seed} if width is None else {"seed": seed, "width": width}
    for name, options in chosen.values():
        if reserved := options.keys() & _NOT_OPTIONS:
            raise click.UsageError(f"{name} has no option {min(reserved)!r}")
    if plot:
        plots.require_drawable(plot)
    with progress("simulate", len(chosen) * len(sizes) * trials, "trials") as advance:
        results = [
            run(name, n, trials, **{**options, **common, "label": label, "progress": advance})
            for label, (name, options) in chosen.items()
            for n in sizes
        ]
    if as_json:
        say_json(results)
    else:
        {"overhead": _overhead, "progress": _progress, "histogram": _histogram}[show](results)
    if plot:
        plots.draw(show, results, plot)


def _labelled(text: str) -> tuple[str, Code]:
    has_label = "=" in text.partition(":")[0]
    label, _, code = text.partition("=") if has_label else (text, "", text)
    return label, parse_code(code)


def _overhead(results: list[Result]) -> None:
    rows = (
        [
            r.label,
            f"{r.n:,}",
            *(f"{x:.2%}" for x in (r.median, r.mean, r.deviation, r.p90)),
            f"{r.unfinished} never finished" if r.unfinished else "",
        ]
        for r in results
    )
    say_table(["code", "n", "median", "mean", "deviation", "p90", ""], rows)


def _progress(results: list[Result]) -> None:
    say("Source symbols decoded, as a mean over the trials")
    received = results[0].received
    places = range(0, len(received), max(1, len(received) // 20))
    rows = ([received[i], *(f"{r.decoded_mean[i]:.1f}" for r in results)] for i in places)
    say_table(["received", *(r.label for r in results)], rows)


def _histogram(results: list[Result]) -> None:
    for result in results:
        say(result.label)
        bins = result.histogram()
        tallest = max(count for _, _, count in bins)
        rows = ([f"{a}-{b - 1}", count, "#" * round(50 * count / tallest)] for a, b, count in bins)
        say_table(["symbols needed", "trials", ""], rows)
