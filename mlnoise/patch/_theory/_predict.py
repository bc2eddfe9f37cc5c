"""The mean time to fire from theory alone: the checks, the caches and the result."""

import dataclasses
import functools
import math
from contextlib import closing
from itertools import count
from typing import Any

import numpy as np

from mlnoise._core import _checks, _deadline
from mlnoise._core._errors import NoAnswer, NotConverged
from mlnoise._core._progress import Progress, require_choice
from mlnoise._core._types import Array
from mlnoise.patch import _mean_field, _rest
from mlnoise.patch._patch import Patch, require_patch
from mlnoise.patch._theory import _smoothing
from mlnoise.patch._theory._caveats import Doubts
from mlnoise.patch._theory._escape import Escape, landscape
from mlnoise.patch._theory._results import EscapePath, Prediction

_MOST_STATES = 100


def predict(
    cell: Patch,
    threshold: float = 0.0,
    *,
    noise: str = "jumps",
    start: float | None = None,
    budget: float | None = None,
    progress: bool | None = None,
) -> Prediction:
    r"""Predict the mean time to fire from theory alone, with nothing simulated or fitted.

    For a large area :math:`A` the mean time from rest to `threshold` is

    .. math:: T = T_0\, e^{A S}.

    :math:`S` is the action of the most likely path, and :math:`T_0` comes from the Gaussian
    fluctuations about it. The paths to higher and higher voltages are followed out of the well,
    until one reaches `threshold`, or the rest of the way is free: past a saddle, a
    quasi-threshold or an unstable cycle.

    Near a subcritical Hopf point, the oscillation about rest may take many turns to grow.
    :math:`T_0` is then the longer of the usual one and Kramers's time for that diffusion, which
    depends on the area. Closer still, :math:`S` over a cycle is interpolated between its limit at
    that point and two other currents.

    The path is checked to be a local minimum of the action, and the cheapest of its family if that
    folds back. A cheaper route that is unconnected to the well's own paths would be missed. The
    stated errors are numerical alone: at a barrier of 4, the formula itself is usually within 15%
    of simulation, but can be twofold out.

    The numbers of channels are taken as ``density * area``, unrounded. Another area then costs
    nothing, and another threshold little. Rates with kinks or jumps are smoothed there, over half
    a mV. The stated errors then include the change that twice as much smoothing makes.

    Parameters
    ----------
    cell : Patch
    threshold : float
        In mV.
    noise : {"jumps", "diffusion"}
        The channels' true jumps, or the Langevin equation (Itô's) with their mean and variance.
    start : float, optional
        For a neuron with several rests: escape is from the stable one to which it relaxes, after a
        clamp at this voltage. By default it is from ``cell.rest``, the lowest.
    budget : float, optional
        The most seconds to spend.
    progress : bool, optional
        Whether a long call shows its progress. By default it does, unless a program runs the
        notebook.

    Returns
    -------
    Prediction

    Raises
    ------
    NoAnswer
        If there is no stable rest, or if `threshold` is out of reach.
    NotConverged
        If the path cannot be found, or not within `budget`.

    Warns
    -----
    RuntimeWarning
        If the prediction has `caveats`, such as a small barrier or too few channels.

    Examples
    --------
    >>> from mlnoise.patch import hodgkin_huxley
    >>> predict(hodgkin_huxley(area=400.0))
    Prediction for 400 µm², to 0 mV, by way of a quasi-threshold
    mean time  1.41e+04 ms, or 0.0711 Hz
    barrier    6.646
    prefactor  18.3 ms
    shares     na 29.2%, k 70.8%
    """
    cell, threshold = require_patch(cell), _checks.finite("threshold", threshold)
    jumps = _checks.one_of("noise", noise, ("jumps", "diffusion")) == "jumps"
    seconds = math.inf if budget is None else _checks.positive("budget", budget)
    bar, steps = Progress(math.inf, "steps of the theory", require_choice(progress)), count(1)
    try:
        with closing(bar), _deadline.limit(seconds, lambda: bar.show(next(steps))):
            prediction = quietly(cell, threshold, jumps, start)
    except _deadline.OutOfTime:
        if budget is None:
            raise
        raise NotConverged(
            f"budget={budget:g} s ran out before the theory had an answer. Pass a larger budget, "
            "or simulate with patch.mean_firing_time."
        ) from None
    prediction._warn()
    return prediction


@np.errstate(all="ignore")  # a step that overflows is rejected
def quietly(
    cell: Patch, threshold: float, jumps: bool = True, start: float | None = None
) -> Prediction:
    """Predict with no warning."""
    essence = _rest.settled(_essence(cell), start)
    _require_escape(essence, threshold)
    escape = _escape(essence, threshold, jumps, _smoothing.WIDTH)
    orbit, h = escape.orbit, escape.orbit.hamiltonian
    v = h.rest + orbit.y[..., 0]
    action_error = escape.action_error + float(h.kinetics.error(v).mean()) * escape.action
    if bias := _smoothing.bias(orbit, essence):
        coarser = _escape(essence, threshold, jumps, 2 * _smoothing.WIDTH, escape)
        action_error += bias + abs(coarser.action - escape.action)
        change = abs(coarser.log_time - escape.log_time)
        escape = dataclasses.replace(escape, log_time_error=escape.log_time_error + change)
    barrier, prefactor = cell.area * escape.action, math.exp(escape.log_time)
    prefactor_error = prefactor * escape.log_time_error
    if escape.bottlenecks:
        prefactor, prefactor_error = escape.bottlenecks.at(barrier)
    return Prediction(
        area=cell.area,
        threshold=threshold,
        kind=escape.kind,
        barrier=barrier,
        prefactor=prefactor,
        barrier_error=cell.area * action_error,
        prefactor_error=prefactor_error,
        shares=dict.fromkeys(cell.counts, 0.0)
        | _by_name(h.cell, (orbit.costs / orbit.costs.sum()).tolist()),
        path=_path(escape, cell),
        _doubts=Doubts.of(escape),
        i_app=cell.i_app,
        _bottlenecks=escape.bottlenecks,
    )


def _essence(cell: Patch) -> Patch:
    """Return `cell` without what the theory does not depend on: its area, and absent channels."""
    channels = [channel for channel in cell.channels if not channel._absent]
    sparsest = min((channel.density for channel in channels if channel._random), default=1.0)
    names = [channel.name for channel in channels]
    pools = [
        dataclasses.replace(pool, channels=[name for name in pool.channels if name in names])
        for pool in cell.pools
    ]
    return cell.replace(channels=channels or cell.channels, area=1 / sparsest, pools=pools)


def _escape(
    cell: Patch, threshold: float, jumps: bool, width: float, like: Escape | None = None
) -> Escape:
    smooth = _smoothing.smoothed(cell, width)
    if smooth is not cell and not (smooth._rest.stable and smooth.rest < threshold):
        raise NotConverged(
            f"Rest, at {cell.rest:.2f} mV, depends on a kink or a jump in a rate, which the theory "
            "must smooth away. Pass smooth rates, or call patch.mean_firing_time."
        )
    try:
        found = landscape(smooth, jumps)
        return found.like(like, threshold) if like else found.escape(threshold)
    except NotConverged:
        if (ceiling := _mean_field.ceiling(cell, threshold)) is None:
            raise
    raise NoAnswer(
        "With every noisy channel held in the state that depolarises it most, this neuron settles "
        f"at {ceiling:.1f} mV, and no path was found from there to threshold={threshold:g}. Give "
        "another channel its noise, or pass a higher current."
    )


@functools.lru_cache(maxsize=32)
def _require_escape(cell: Patch, threshold: float) -> None:
    """Raise unless the neuron has a stable rest, and noise can take it to `threshold`."""
    k, rest = cell._kinetics, cell._rest
    if len(k.owner) > _MOST_STATES:
        raise ValueError(
            f"This neuron's channels have {len(k.owner)} states, and the theory's cost grows as "
            f"the cube of that; pass one with at most {_MOST_STATES}, or call patch.first_passage."
        )
    if obstacle := _rest.obstacle(cell, threshold):
        raise NoAnswer(
            f"At i_app={cell.i_app:g} this neuron {obstacle}. So there is no barrier to predict a "
            "rate from. Pass a current below cell.onset, or count the spikes of patch.simulate."
        )
    if threshold <= rest.v:
        raise ValueError(
            f"threshold={threshold:g} is not above rest; pass more than {rest.v:.2f} mV."
        )
    if not _mean_field.reachable(cell, rest.v, threshold):
        raise NoAnswer(
            f"No state of the channels takes this neuron to threshold={threshold:g} mV; pass a "
            "lower threshold."
        )
    if not any(channel._random and channel.conductance for channel in cell.channels):
        raise NoAnswer(
            "No channel that conducts has noise, so this neuron never leaves rest. For noise, call "
            "cell.with_channel(name, noisy=True)."
        )
    if threshold >= k.v_range[1]:
        raise k.outside(f"threshold={threshold:g} lies", threshold)


def _path(escape: Escape, cell: Patch) -> EscapePath:
    orbit, h, t = escape.orbit, escape.orbit.hamiltonian, escape.fluctuations.t
    y, absent = orbit.at(t), [channel for channel in cell.channels if channel._absent]

    def split(values: Array) -> dict[str, Array]:
        zeros = {c.name: np.zeros((len(t), len(c.states))) for c in cell.channels}
        return zeros | h.kinetics.by_channel(values)

    occupancy = h.occupancy(y)
    opened = h.kinetics.open_fractions(h.rest + y[:, 0], occupancy)
    momenta = np.zeros_like(occupancy)
    momenta[:, h.kept] = y[:, h.size + 1 :]
    costs = cell.area * np.maximum(orbit.costs - orbit.costs_after(t), 0)
    return EscapePath(
        t=t.copy(),
        v=h.rest + y[:, 0],
        occupancy=split(occupancy),
        open={name: opened.get(name, np.zeros(len(t))) for name in cell.counts},
        p_v=y[:, h.size],
        momenta=split(momenta),
        action=costs.sum(axis=1),
        costs=_by_name(h.cell, costs.T) | {channel.name: np.zeros(len(t)) for channel in absent},
        log_k=escape.fluctuations.log_k.copy(),
        concentration=h.kinetics.by_pool(occupancy),
        p_c=h.kinetics.by_pool(momenta, trace=0.0),
    )


def _by_name(cell: Patch, values: Any) -> dict[str, Any]:
    return dict(zip(cell.counts, values, strict=True))
