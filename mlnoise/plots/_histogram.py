"""The histogram of a patch's intervals, beside the theory of a regular train."""

import numpy as np
import scipy  # which imports `stats` only when it is used, since that is slow
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from mlnoise import patch
from mlnoise._core._words import number
from mlnoise.plots._style import draw, figure, label

_BINS = 15, 200  # the fewest and the most
_FAR = 6.0  # interquartile ranges from the median, beyond which intervals need a logarithmic axis
_FILL = "#B8B8B8"


def histogram(simulated: patch.Intervals, theory: patch.Regularity | None = None) -> Figure:
    """Draw a histogram of simulated intervals, and over it the Gaussian that the theory predicts.

    If some intervals lie far from the rest, as when spikes are skipped, the counts are drawn on a
    logarithmic axis, so that those can be seen.

    Parameters
    ----------
    simulated : mlnoise.patch.Intervals
    theory : mlnoise.patch.Regularity, optional

    Returns
    -------
    Figure
    """
    if not isinstance(simulated, patch.Intervals):
        raise TypeError(f"{simulated=} holds no intervals; pass what patch.intervals returns.")
    if not isinstance(theory, patch.Regularity | None):
        raise TypeError(f"{theory=} is no theory of a train; pass what patch.regularity returns.")
    if len(simulated.intervals) < 2:
        raise ValueError("simulated holds fewer than 2 intervals; run it with a larger budget.")
    fig, ax = figure(height=3.2)
    draw_histogram(ax, simulated, theory)
    ax.set_title(
        f"{len(simulated.intervals):,} intervals: {simulated.rate:.3g} Hz, "
        f"with a CV of {number(simulated.cv)}"
    )
    return fig


def draw_histogram(ax: Axes, simulated: patch.Intervals, theory: patch.Regularity | None) -> None:
    """Draw what `histogram` does in one panel, with no title."""
    intervals = simulated.intervals
    lower, median, upper = np.percentile(intervals, [25, 50, 75])
    width = 2 * (upper - lower) / len(intervals) ** (1 / 3)  # Freedman and Diaconis's rule
    bins = int(np.clip(np.ptp(intervals) / width, *_BINS))
    counts, edges = np.histogram(intervals, bins)
    ax.stairs(counts, edges, fill=True, color=_FILL)
    top = counts.max()
    if theory:
        sd = theory.cv * theory.period
        times = theory.period + sd * np.linspace(-4, 4, 201)
        density = scipy.stats.norm.pdf(times, theory.period, sd)
        expected = len(intervals) * (edges[1] - edges[0]) * density
        draw(ax, "path", times, expected, label="theory", lw=1.6)
        label(ax, "path", theory.period + 1.2 * sd, 0.85 * expected.max(), "theory", (4, 0))
        top = max(top, expected.max())
    ax.set(xlabel="interval (ms)", ylabel="count", ylim=(0, 1.05 * top))
    if np.abs(intervals - median).max() > _FAR * (upper - lower):
        ax.set_ylim(0.5, 1.5 * top)
        ax.set_yscale("log")
    ax.ticklabel_format(axis="x", useOffset=False)
