"""How regularly a neuron fires by itself, from theory alone: the checks and the result."""

import math
from dataclasses import dataclass

import numpy as np

from mlnoise._core import _checks
from mlnoise._core._errors import NoAnswer
from mlnoise._core._messages import Argument, Message, Wording
from mlnoise._core._records import Origin, Row, by_name, origin
from mlnoise._core._types import Array
from mlnoise._core._words import SECOND
from mlnoise.patch import _rest
from mlnoise.patch._patch import Patch, equations_of, kinetics_of, require_patch
from mlnoise.patch._theory import _pacemaker
from mlnoise.patch._theory._predict import budgeted
from mlnoise.patch._theory._scatter import Scatter
from mlnoise.patch._theory._turn import Turn

_PROBES = 1.0, 4.0  # standard deviations of delay, at which the full equations are tried
_BENT = 0.11  # the share by which a delay may miss the linear one, for each standard deviation
_BARELY = 3.0  # mV; noise may keep a spike that peaks this near the threshold below it


@dataclass(frozen=True, eq=False, repr=False)
class Regularity:
    """The intervals of a regular train, by the theory of weak noise.

    Attributes
    ----------
    period : float
        The interval without noise, in ms.
    cv : float
        The coefficient of variation: the intervals' standard deviation over the period. It falls
        as the root of the area.
    serial : float
        The correlation of an interval with the next.
    long_run_cv : float
        The CV of independent intervals that would drift as fast: the n-th spike is uncertain by
        ``long_run_cv * period * sqrt(n)``. Its square is the Fano factor of long spike counts.
    shares : dict
        The fraction of an interval's variance that each source of noise makes.
    t, v : ndarray
        One period, from spike to spike: uneven times in ms, and the voltage at each in mV.
    phase_response : ndarray
        At each time, the ms by which a small kick advances the train for good, per mV.
    caveats : tuple of str
        The reasons, if any, not to believe it.
    """

    period: float
    cv: float
    serial: float
    long_run_cv: float
    shares: dict[str, float]
    t: Array
    v: Array
    phase_response: Array
    caveats: tuple[str, ...]
    _origin: Origin = ()

    @property
    def rate(self) -> float:
        """The spikes in a second, without noise."""
        return SECOND / self.period

    def to_dict(self) -> Row:
        """Return one flat row for a table, with a column such as ``share_k`` for each source."""
        names = "period", "rate", "cv", "serial", "long_run_cv"
        row = dict(self._origin) | {name: getattr(self, name) for name in names}
        return row | by_name("share", self.shares) | {"caveats": " ".join(self.caveats)}

    def __repr__(self) -> str:
        shares = ", ".join(f"{name} {part:.1%}" for name, part in self.shares.items())
        lines = [
            f"Regularity of a train at {self.rate:.4g} Hz",
            f"period  {self.period:.4g} ms",
            f"CV      {self.cv:.3g}, and {self.long_run_cv:.3g} in the long run",
            f"serial  {self.serial:.3f}",
            f"shares  {shares}",
        ]
        return "\n".join(lines + [f"caveat  {caveat}" for caveat in self.caveats])


def regularity(
    cell: Patch,
    threshold: float = 0.0,
    *,
    start: float | None = None,
    budget: float | None = None,
    progress: bool | None = None,
) -> Regularity:
    r"""Predict how regularly a neuron fires by itself, and which noise is to blame.

    The noiseless neuron is followed until it fires with a fixed period :math:`T`. Weak noise then
    moves each spike in proportion to its size. With :math:`z` the response of the phase to each
    variable, and :math:`D` the covariance that noise adds in a ms, a long train gains the variance

    .. math:: \int_0^T z^\top D\, z\, dt

    with each spike. A single interval's variance differs from that if the neuron remembers earlier
    ones, as it does through adaptation. Chapter 14 derives both.

    The theory is linear, so it knows nothing of skipped spikes. A few of those can multiply the
    true CV several times. As a check, the noise that most cheaply delays a spike is applied to the
    full equations, and there is a warning if they do not respond in proportion. That check is a
    cautious heuristic: `intervals` has the last word.

    Parameters
    ----------
    cell : Patch
    threshold : float
        Intervals are timed between upward crossings of this voltage, in mV.
    start : float, optional
        The voltage from which it is followed, as for `simulate`. Where a train coexists with rest,
        as for Hodgkin-Huxley from 6.3 to 9.8 µA/cm², pass one that sets it off.
    budget, progress
        As for `predict`.

    Returns
    -------
    Regularity

    Raises
    ------
    NoAnswer
        If the noiseless neuron rests, bursts or fires irregularly, or if it has no noise.
    NotConverged
        If its train does not settle, or not within `budget`.

    Warns
    -----
    RuntimeWarning
        If noise may make it skip spikes, or drop it to a stable state.

    Examples
    --------
    >>> from mlnoise.patch import hodgkin_huxley
    >>> regularity(hodgkin_huxley(area=10_000.0, i_app=20.0))
    Regularity of a train at 86.46 Hz
    period  11.57 ms
    CV      0.00972, and 0.00949 in the long run
    serial  -0.021
    shares  na 25.0%, k 75.0%
    """
    require_patch(cell)
    with budgeted(budget, progress, simulator="intervals"):
        found = quiet_regularity(cell, threshold, start)
    for caveat in found.caveats:
        _checks.warn(caveat)
    return found


@np.errstate(all="ignore")  # a step of Newton's method that overflows is rejected
def quiet_regularity(cell: Patch, threshold: float, start: float | None = None) -> Regularity:
    """Do the work of `regularity`, with no warning."""
    equations = equations_of(cell)
    threshold = equations.kinetics.within_tables("threshold", threshold)
    _rest.require_noise(cell)
    cycle = _pacemaker.cycle(equations, _first_state(cell, start), threshold)
    scatter = Scatter(equations, cycle)
    variance = scatter.variances.sum()
    if not variance > 0:
        raise NoAnswer("No noisy channel acts on the voltage, so every interval is the same.")
    shares = scatter.variances / variance
    return Regularity(
        period=cycle.length,
        cv=scatter.sd / cycle.length,
        serial=float(scatter.next_covariance / variance),
        long_run_cv=math.sqrt(scatter.long_run_variance) / cycle.length,
        shares=dict(zip(kinetics_of(cell).names, shares.tolist(), strict=True)),
        t=scatter.t,
        v=scatter.v,
        phase_response=scatter.phase_response,
        caveats=_caveats(cell, cycle, scatter),
        _origin=origin(area=cell.area, i_app=cell.i_app, threshold=threshold),
    )


def _first_state(cell: Patch, start: float | None) -> Array:
    """Return the (V, x) from which a run without noise would start."""
    equations = equations_of(cell)
    if start is not None:
        v = equations.kinetics.within_tables("start", start)
        return np.append(v, equations.kinetics.steady_state(v, initial=True))
    v, at_rest = _rest.start(cell)
    if at_rest:
        raise _pacemaker.at_rest(equations, v)
    return equations.steady_state(v)


def _caveats(cell: Patch, cycle: Turn, scatter: Scatter) -> tuple[str, ...]:
    threshold = cycle.states[0, 0]
    peak = cycle.states[:, 0].max()
    check = Wording(" Check it with patch.intervals.")
    caveats = []
    if nonlinear := _nonlinearity(scatter):
        template = (
            "Noise is too strong for the linear theory: a fluctuation that should delay a spike "
            "by {nonlinear}. The true CV may differ, and by far if the neuron skips spikes.{check}"
        )
        caveats.append(Message(template, nonlinear=nonlinear, check=check))
    if stable := [point.v for point in cell.fixed_points if point.stable]:
        template = (
            "This neuron also has a stable state at {v:.1f} mV, to which noise may drop it. The "
            "theory holds only while it fires.{check}"
        )
        caveats.append(Message(template, v=stable[0], check=check))
    if peak < threshold + _BARELY:
        template = (
            "Its spikes peak at {peak:.1f} mV, so with noise some may miss {given}; {give} a lower "
            "threshold."
        )
        caveats.append(Message(template, peak=peak, given=Argument("threshold", f"{threshold:g}")))
    return tuple(caveats)


def _nonlinearity(scatter: Scatter) -> str:
    """Say how the full equations respond to a likely fluctuation, if it is not in proportion."""
    for deviations in _PROBES:
        linear = deviations * scatter.sd
        true = scatter.delay(deviations)
        if abs(true / linear - 1) > _BENT * deviations:
            outcome = f"delays it by {true:.2g} ms" if math.isfinite(true) else "stops the train"
            return f"{linear:.2g} ms {outcome}"
    return ""
