"""A mechanism that writes a concentration, measured as a linear pool."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import scipy  # which imports `signal` only when it is used, since that is slow

from mlnoise._core._types import Array
from mlnoise.patch._neuron._clamp import CALCIUM
from mlnoise.patch._neuron._curves import rounded
from mlnoise.patch._neuron._mechanism import Reading
from mlnoise.patch._neuron._membrane import STATE, Membrane, variables
from mlnoise.patch._neuron._probe import SHORT, Probe, V, current, inside
from mlnoise.patch._neuron._process import Unreadable
from mlnoise.patch._neuron._session import hoc
from mlnoise.patch._pool import Pool

INWARD = -1e3  # µA/cm² inward, in NEURON's 1 mA/cm² outward
_LINEAR = 1e-4  # the relative error of a fit that we believe
_ASTRAY = 0.01  # of the concentration


def read_pool(membrane: Membrane, name: str, ion: str, readings: Mapping[str, Reading]) -> Pool:
    """Return the pool of an ion that the mechanism `name` writes, fed by some of the `readings`."""
    carried = {x for reading in readings.values() for x in reading.carriers.values()}
    sources = [x for x in membrane.mechanisms[name].ions if x in carried]
    feeders = [x for x, reading in readings.items() if set(reading.carriers.values()) & {*sources}]
    probe = Probe(membrane, [name, *feeders])
    once, twice = (
        _regressed(ion, *_sampled(probe, dt, name, ion, feeders, sources))
        for dt in (SHORT, 2 * SHORT)
    )
    supply, clearance, *gains = 2 * once - twice  # which removes the error of NEURON's method
    if clearance <= 0 or supply < 0:
        raise Unreadable(f"does not bring {ion}i back to a baseline")
    feeding = {source: gain for source, gain in zip(sources, gains, strict=True) if gain}
    gain = max(feeding.values(), key=abs, default=0.0)
    if not np.allclose([*feeding.values()], gain, rtol=_LINEAR, atol=0):
        raise Unreadable(f"gives the currents of {' and '.join(feeding)} different weights")
    channels = [x for each in readings.values() for x, by in each.carriers.items() if by in feeding]
    return Pool(
        ion,
        channels,
        baseline=rounded(supply / clearance),
        time_constant=rounded(1 / clearance),
        gain=rounded(gain),
        initial=membrane.ions[ion].inside,
    )


def require_linear(pool: Pool, amount: Array, inward: Array, dt: float) -> None:
    """Refuse a pool if in NEURON's run, at steps of `dt`, a floor or a ceiling took effect."""
    # Whatever NEURON's method, each step lies between the explicit and the implicit one.
    influx = (pool.gain or 0.0) * inward[1:]
    ends = [influx + (pool.baseline - c) / pool.time_constant for c in (amount[:-1], amount[1:])]
    excess = np.diff(amount) - dt * np.clip(np.diff(amount) / dt, *np.sort(ends, axis=0))
    error = scipy.signal.lfilter([1], [1, -np.exp(-dt / pool.time_constant)], excess)
    astray = abs(error) > _ASTRAY * abs(amount[1:]) + 1e-4 * CALCIUM
    if astray.any():
        raise Unreadable(
            f"is not linear where this cell goes: near {amount[1:][astray][0]:.3g} mM, "
            f"{pool.name}i meets a floor, a ceiling or a current that it ignores"
        )


def _regressed(ion: str, amount: Array, currents: list[Array], speed: Array) -> Array:
    """Return the supply, the rate of clearance and each current's gain; 0 for a negligible one."""
    columns = np.column_stack([np.ones_like(amount), -amount, *currents])
    scales = abs(columns).max(axis=0)
    effects = np.linalg.lstsq(columns / scales, speed)[0]  # each column's largest, in mM per ms
    fitted = effects / scales
    rounding = 1e-14 * amount.max() / SHORT
    allowed = _LINEAR * abs(effects[1]) + 1e-8 * abs(effects).max() + rounding
    if not abs(columns @ fitted - speed).max() <= allowed:
        raise Unreadable(f"is not linear in {ion}i and the current, like a pump or a buffer")
    least = [_LINEAR * abs(effects[1]), 100 * rounding, *[rounding] * len(currents)]
    return np.where(abs(effects) > least, fitted, 0.0)


def _sampled(
    probe: Probe, dt: float, name: str, ion: str, feeders: list[str], sources: list[str]
) -> tuple[Array, list[Array], Array]:
    """Return scattered concentrations, the inward currents, and how fast the former change."""
    random = np.random.default_rng(0)
    probe.start(dt)
    probe.set(V, random.uniform(-60, -10, probe.width))  # where calcium flows in
    for feeder in feeders:
        for state in variables(feeder, STATE, probe.segments[0]):
            probe.set(state, random.uniform(0.05, 0.5, probe.width))
    # The amount may be kept in any of its states, so all of them are raised, clear of any floor.
    for store in [inside(ion), *variables(name, STATE, probe.segments[0])]:
        probe.set(store, (probe.get(store) + CALCIUM) * random.uniform(1.5, 4, probe.width))
    hoc().fadvance()
    before = probe.get(inside(ion))
    hoc().fadvance()
    currents = [INWARD * probe.get(current(source)) for source in sources]
    return before, currents, (probe.get(inside(ion)) - before) / dt
