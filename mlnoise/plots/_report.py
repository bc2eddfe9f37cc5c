"""One call's answer to how near its onset a patch fires by itself, and which channel does it."""

from functools import cached_property

from matplotlib.figure import Figure

from mlnoise._core._words import MINUTE, one_line
from mlnoise._sampling._random import Seed
from mlnoise.patch import Patch
from mlnoise.patch._report._effort import Effort as _Effort  # the name in pickles of 0.2.0
from mlnoise.patch._report._findings import Findings
from mlnoise.plots._report_figure import draw_report

_ESCAPES = str.maketrans({mark: f"\\{mark}" for mark in "\\`*_[]<$&~"})


def report(
    cell: Patch,
    threshold: float = 0.0,
    *,
    interval: float | None = MINUTE,
    budget: float | None = 30.0,
    rtol: float = 0.1,
    seed: Seed = 0,
    step: float | None = None,
    start: float | None = None,
    progress: bool | None = None,
) -> "Report":
    """Find the current at which noise alone fires a patch once a minute, and the channel to blame.

    The theory is worked out now, and the check by simulation when it is first shown or asked for.
    That ends with the ratio of the simulated wait to the theory's. If the budget is too short for
    the whole cell, it is measured on a copy with fewer channels, and extrapolated. If even that is
    too slow, it takes longer steps, without the noise of fast channels that hardly matter. Where
    spikes may come in bursts, those are simulated too. Whatever falls short, the report says so.

    For a neuron that fires by itself at its own current, it leads with the rate, the CV and the
    channel to blame for that, and spends a quarter of the budget on checking them.

    Parameters
    ----------
    cell : Patch
    threshold : float
        A spike is a crossing of this voltage, in mV.
    interval : float or None
        The mean time between escapes to look for, in ms. None keeps the cell's own current.
    budget : float or None
        The seconds that the simulation may take: 0 for the theory alone, None for no limit. The
        theory stops after twice that, or after a minute if that is longer.
    rtol : float
        The relative standard error at which the simulation stops sooner.
    seed, step, progress
        As for `mlnoise.patch.simulate`. A large patch is simulated in time steps; if a slow
        channel is to blame, a `step` longer than the default makes the budget go further.
    start : float, optional
        As for `mlnoise.patch.predict`, but of two rests the default is the higher.

    Returns
    -------
    Report
    """
    return Report(cell, threshold, interval, _Effort(rtol, seed, step, budget, progress), start)


class Report(Findings):
    """What `report` found. Show it in a notebook, or print it and save its `figure`.

    Attributes
    ----------
    current, distance : float or None
        The current that gives the interval, and how far it is below the onset, in µA/cm².
    prediction : Prediction or None
        The theory at that current. Its ``shares`` divide the blame.
    findings : list of str
        The theory, in words.
    """

    @cached_property
    def figure(self) -> Figure:
        """The mean time against the current, by theory and by simulation."""
        return draw_report(self._search, self._outcome)

    def _ipython_display_(self) -> None:
        from IPython.display import Markdown, display

        display(Markdown(_bullets(self.findings)))
        if self.check:
            display(Markdown(_bullets(self.check)))
        display(self.figure)


def _bullets(lines: list[str]) -> str:
    """Write a Markdown list. Names come from a file, so they are kept from being markup."""
    return "\n".join(f"- {one_line(line).translate(_ESCAPES)}" for line in lines)
