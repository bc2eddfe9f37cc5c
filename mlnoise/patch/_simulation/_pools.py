"""Pools in the kernels, and the channels that read them. The error is of second order in a step.

At each step a pool is forecast half way through it, held there, and from there moved to its end.
Both moves are exponential, so a Nernst potential that resists them stays stable. Channels whose
rates read a pool move once a step, by their exact chances at the rates of that moment.

A patch with no pool has None for its tables. Numba drops whatever follows a test that an argument
is None, so such a patch compiles none of this.
"""

import functools
from typing import NamedTuple

import numpy as np

from mlnoise._core._jit import formula, subroutine
from mlnoise._core._rounding import portable
from mlnoise._core._types import Array, Indices
from mlnoise._sampling._elementary import exp, log
from mlnoise._sampling._random import Word, philox
from mlnoise.patch import _surface
from mlnoise.patch._kinetics import Kinetics
from mlnoise.patch._simulation import _markov, _membrane, _walker
from mlnoise.patch._simulation._membrane import Membrane
from mlnoise.patch._simulation._walker import EXIT, JUMPS, LEAST, OFF_POOL, STREAM, Layout, V
from mlnoise.patch._surface import HIGHEST, LEVEL_STEP, LEVELS, MARGIN, USUAL, V_STEP

_TOLERANCE = 1e-9  # in a chance; the tables are no finer
_APART = 1 << 62  # from the random numbers of the other channels


class Tables(NamedTuple):
    """The pools' equations, and the scheme of all the channels whose rates read them."""

    layout: Layout
    feeds: Array  # by pool and state
    decay: Array
    baseline: Array
    surfaces: Array
    v_first: float
    reads: Indices  # for each surface, the walker's column of its level
    writes: Indices  # and that of its value
    factors: int  # how many of the surfaces multiply factors; the others are rates
    chain: _markov.Chain
    columns: Indices  # for each transition, the walker's column of its rate
    times: Array
    scratch: Array  # this and `rates` are room to work in, for one thread
    rates: Array


@functools.lru_cache(maxsize=4)
def tables(kinetics: Kinetics) -> Tables | None:
    """Return what the kernels need to know of a patch's pools, if it has any."""
    if not kinetics.pools:
        return None
    columns = kinetics.columns
    entries = kinetics.pool_entries
    held_at = _walker.table_columns(kinetics)
    chain = _markov.chain_of(kinetics, kinetics.pooled)
    transitions = kinetics.pooled[kinetics.source]
    return Tables(
        layout=_walker.layout_of(kinetics),
        feeds=kinetics.feeds.T[entries].copy(),
        decay=kinetics.decay[entries].copy(),
        baseline=kinetics.baseline[entries].copy(),
        surfaces=np.ascontiguousarray(portable(columns.surfaces)),
        v_first=float(_surface.voltages(columns.shared)[0]),
        reads=_walker.level_columns(kinetics, columns.surface_pools),
        writes=held_at[columns.surface_columns],
        factors=columns.factor_surfaces,
        chain=chain,
        columns=held_at[columns.of_transition[transitions]],
        times=portable(columns.times[transitions]),
        scratch=_markov.scratch(len(chain.states)),
        rates=np.zeros(transitions.sum()),
    )


def private(pools: Tables | None) -> Tables | None:
    """Return the tables with room of their own to work in."""
    if pools is None:
        return None
    return pools._replace(scratch=pools.scratch.copy(), rates=pools.rates.copy())


@formula
def look_up(pools: Tables, real: Array, v: float, first: int, last: int) -> None:
    """Apply some of the surfaces, at a walker's levels."""
    row, by_v = _weights((v - pools.v_first) * (1 / V_STEP), pools.surfaces.shape[0])
    for n in range(first, last):
        place = (real[pools.reads[n]] - LEVELS[0]) * (1 / LEVEL_STEP)
        column, w = _weights(place, pools.surfaces.shape[1])
        logarithm = 0.0
        for i in range(4):
            c = pools.surfaces[np.uint64(row + i), column : column + 4, np.uint64(n)]
            logarithm += by_v[i] * ((w[0] * c[0] + w[1] * c[1]) + (w[2] * c[2] + w[3] * c[3]))
        # A factor's column holds its part from the voltage alone already.
        voltage_part = real[pools.writes[n]] if n < pools.factors else 1.0
        real[pools.writes[n]] = exp(logarithm) * voltage_part


@formula
def _weights(place: float, size: int) -> tuple[int, tuple[float, float, float, float]]:
    """Return the first of the four B-splines at a place among the knots, and their values."""
    place = min(max(0.0, place + MARGIN - 1), size - 3.001)
    t = place - int(place)
    s = 1 - t
    second = 2 / 3 - t * t * (1 + s) / 2
    third = 2 / 3 - s * s * (1 + t) / 2
    return int(place), (s * s * s * (1 / 6), second, third, t * t * t * (1 / 6))


@formula
def fill(pools: Tables, real: Array, j: int, amount: float) -> None:
    """Set what a walker's pool `j` holds, and its level."""
    real[pools.layout.pools + j] = amount
    real[pools.layout.levels + j] = log(max(LEAST, amount) * (1 / USUAL))


@formula
def motion(membrane: Membrane, pools: Tables, real: Array, j: int, v: float) -> tuple[float, float]:
    """Return the rate of change of pool `j`, and the rate at which that decays."""
    amount = real[pools.layout.pools + j]
    speed = pools.decay[j] * (pools.baseline[j] - amount)
    stiffness = 0.0  # how much the influx falls as the level rises, by Nernst's potential
    for i in range(len(membrane.conducting)):
        state = membrane.conducting[i]
        gain = pools.feeds[j, state] * membrane.c_m
        if gain:
            conductance, reversal = _membrane.conductor(membrane, real, state)
            speed += gain * conductance * (reversal - v)
            follows = membrane.level[state] == pools.layout.levels + j
            stiffness += gain * conductance * membrane.slope[state] * follows
    return speed, pools.decay[j] + max(stiffness, 0.0) / amount


@formula
def arrive(pools: Tables | None, real: Array) -> None:
    """Bring the pools to the moment of a step, and look up the rates that read them."""
    if pools is None:
        return
    for j in range(len(pools.decay)):
        fill(pools, real, j, real[pools.layout.upcoming + j])
    look_up(pools, real, real[V], pools.factors, len(pools.reads))


@formula
def hold(
    membrane: Membrane, pools: Tables | None, real: Array, whole: Indices, v: float, step: float,
    midway: int,
) -> None:  # fmt: skip
    """Complete the factors at `v`. From a step's start forecast its middle; from there, its end."""
    if pools is None:
        return
    if pools.factors:
        look_up(pools, real, v, 0, pools.factors)
    for j in range(len(pools.decay)):
        present = pools.layout.pools + j
        upcoming = pools.layout.upcoming + j  # until it is set, it holds the step's start
        speed, decay = motion(membrane, pools, real, j, v)
        speed += decay * (real[present] - real[upcoming])  # carried back to the step's start
        amount = _membrane.relax(real[upcoming], speed, decay, step if midway else step / 2)
        if not LEAST <= amount <= HIGHEST:
            whole[EXIT] = OFF_POOL
        elif midway:
            real[upcoming] = amount
        else:
            real[present] = amount
    if not midway:  # only now, so that no pool sees another's new level
        for j in range(len(pools.decay)):
            fill(pools, real, j, real[pools.layout.pools + j])


@subroutine
def leap(pools: Tables | None, key: Word, real: Array, whole: Indices, step: float) -> None:
    """`arrive`, and move the channels whose rates read pools."""
    if pools is None:
        return
    arrive(pools, real)
    if len(pools.chain.states) == 0:
        return
    for j in range(len(pools.rates)):
        pools.rates[j] = pools.times[j] * real[pools.columns[j]]
    _markov.prepare(pools.chain, pools.rates, step, pools.scratch, _TOLERANCE)

    real[pools.layout.steps] += 1
    draw = np.uint64(_APART + int(real[pools.layout.steps]))
    random = philox(key, np.uint64(whole[STREAM]), draw)[0]
    whole[JUMPS] += int(_markov.move_walker(pools.chain, pools.scratch, real, random))
