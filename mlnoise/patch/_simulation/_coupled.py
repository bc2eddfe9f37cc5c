"""The sweeps of a clamp, for the channel types that feed a pool or read one that is fed.

A pool couples those channels, so they take steps. In each, the pools move half way with the
channels held, the channels move by their exact chances, and the pools move the other half. The
error is of second order. No step crosses a change of voltage, and after one they start short.
"""

import math
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from mlnoise._core import _checks
from mlnoise._core._jit import formula, kernel
from mlnoise._core._rounding import portable, significant
from mlnoise._core._types import Array, Indices
from mlnoise._sampling._process import Walkers, spawn
from mlnoise._sampling._random import Word, philox
from mlnoise._sampling._runner import Task
from mlnoise.patch._kinetics import Kinetics
from mlnoise.patch._patch import Patch, equations_of, kinetics_of
from mlnoise.patch._pool import fed_only_by
from mlnoise.patch._simulation import _markov, _pools, _start, _walker
from mlnoise.patch._simulation._markov import Chain
from mlnoise.patch._simulation._membrane import Membrane, membrane_of
from mlnoise.patch._simulation._stimulus import Stimulus
from mlnoise.patch._simulation._sweeps import Protocol, Records
from mlnoise.patch._simulation._walker import COUNTS, DRAW, EXIT, STREAM, V

_LONGEST = 0.05  # ms, for a step
_SHARE = 0.08  # of the time since the voltage changed, or at first of the fastest relaxation
_JUMP = 2.0  # mV; after a smaller change, the first step is longer in proportion
_WORK = 1 << 23  # in a task: steps, times sweeps, times the square of the number of states
_WINDOW = 1 << 18  # in a task: the most samples, times sweeps, times states
_WINDOW_STEPS = 4096  # of the protocol
_APART = 1 << 61  # from the random numbers of the other types


def coupled_part(cell: Patch) -> Patch | None:
    """Return `cell` with only the types that a pool couples, if it has any."""
    kinetics = kinetics_of(cell)
    feeds = kinetics.feeds[:, kinetics.pool_entries] * (kinetics.conductance > 0)[:, None]
    fed = [pool.name for pool, gains in zip(cell.pools, feeds.T, strict=True) if gains.any()]
    types = zip(cell.channels, kinetics.slices, strict=True)
    channels = [channel for channel, part in types if feeds[part].any() or channel.pool in fed]
    if not channels:
        return None
    names = [channel.name for channel in channels]
    pools = [fed_only_by(pool, names) for pool in cell.pools]
    with _checks.collecting():  # a part of a cell may well look like a slip
        return cell.replace(channels=channels, pools=pools)


class _Window(NamedTuple):
    """Some steps of the protocol, with a row for each. Times are in ms."""

    edges: Array
    voltages: Array
    rates: Array  # of the feeders
    factors: Array  # their parts from the voltage alone
    first: Array  # how long the first time step is after each edge
    longest: float
    times: Array  # of the samples


class _Batch(NamedTuple):
    """Some sweeps, which have all reached the time `t`, and are next to take a `sample`."""

    first: int
    walkers: Walkers
    t: float
    sample: int


class Coupled:
    """Sweeps of `part`, from the state `start`. A batch is run a window at a time."""

    def __init__(
        self, part: Patch, start: Array, key: Word, protocol: Protocol, records: Records,
        workers: int,
    ) -> None:  # fmt: skip
        self.done = 0.0
        self._part = part
        self._kinetics = kinetics = kinetics_of(part)
        self._key = key
        self._protocol = protocol
        self._records = records
        self._t = protocol.t
        self._edges = protocol.dt * protocol.edges
        self._began = min(self._edges[1], 0.0)
        self._longest = _longest_step(kinetics, protocol.voltages)
        membrane = membrane_of(part, Stimulus(), math.inf, None)
        # The feeders are the channels whose rates read the voltage alone.
        feeders = _markov.chain_of(kinetics, ~kinetics.pooled & ~kinetics.is_pool)
        self._run = partial(_run, key, membrane, _pools.tables(kinetics), feeders)
        self._start = _start.walker_at(part, protocol.voltages[0], start)

        # Batches of about one task finish nearly in order, so a stopped run loses little.
        steps = (self._t[-1] - self._began) / self._longest + len(self._t) + len(self._edges)
        size = max(int(_WORK / (steps * kinetics.size**2)), 1)
        size = min(size, math.ceil(records.trials / workers))
        self._unbegun = (
            self._dealt(np.arange(first, min(first + size, records.trials)))
            for first in range(0, records.trials, size)
        )
        self._waiting: list[_Batch] = []

    def next_task(self) -> Task | None:
        """Return the task for the next window of a batch, if one is waiting."""
        batch = self._waiting.pop() if self._waiting else next(self._unbegun, None)
        return None if batch is None else partial(self._run, self._window(batch), batch)

    def collect(self, value: tuple[_Batch, Array, float]) -> float:
        """Record a window, and return how many sweeps' worth are done."""
        batch, counts, elapsed = value
        kinetics = self._kinetics
        if batch.walkers["exit"].any():
            raise kinetics.off_pools("In this run,")
        sweeps = slice(batch.first, batch.first + len(batch.walkers))
        window = slice(batch.sample - counts.shape[1], batch.sample)
        if counts.size:
            self._record(counts / equations_of(self._part).totals, sweeps, window)
        if batch.sample < len(self._t):
            self._waiting.append(batch)
        else:
            self._records.unfinished[sweeps] -= 1
        length = self._t[-1] - self._began
        self.done += len(batch.walkers) * (elapsed / length if length else 1.0)
        return self.done

    def _dealt(self, numbers: Indices) -> _Batch:
        walkers = spawn(self._start, numbers)
        noisy = _start.noisy_slices(self._part)
        for walker in walkers:
            _start.deal_channels(walker, noisy, self._key)
        return _Batch(int(numbers[0]), walkers, self._began, 0)

    def _window(self, batch: _Batch) -> _Window:
        kinetics = self._kinetics
        columns = kinetics.columns
        first = int(self._edges.searchsorted(batch.t, "right")) - 1
        samples = _WINDOW // (len(batch.walkers) * kinetics.size) + 1
        times = self._t[batch.sample : batch.sample + samples]
        last = min(int(self._edges.searchsorted(times[-1], "right")), first + _WINDOW_STEPS)
        voltages = self._protocol.voltages[first:last]
        before = self._protocol.voltages[np.maximum(np.arange(first, last) - 1, 0)]

        rates = kinetics.rates(voltages)
        fastest = portable(np.max(rates, axis=1, initial=kinetics.decay.max()))
        size_of_jump = np.clip(abs(voltages - before) / _JUMP, 1e-9, 1)
        factors = [np.interp(voltages, columns.v, columns.samples[:, i]) for i in columns.factors]
        return _Window(
            edges=self._edges[first : last + 1].copy(),
            voltages=voltages.copy(),
            rates=np.ascontiguousarray(portable(rates[:, ~kinetics.pooled[kinetics.source]])),
            factors=np.ascontiguousarray(portable(np.reshape(factors, (-1, len(voltages))).T)),
            first=_SHARE / (fastest * size_of_jump),
            longest=self._longest,
            times=times.copy(),
        )

    def _record(self, x: Array, sweeps: slice, window: slice) -> None:
        kinetics = self._kinetics
        records = self._records
        v = np.broadcast_to(self._protocol.voltages[self._protocol.step_at[window]], x.shape[:2])
        picoamps = -x * kinetics.currents(v, 0, x) / self._part.from_nanoamps(1e-3)
        for name, by_state in kinetics.by_channel(picoamps).items():
            records.current[name][sweeps, window] = by_state.sum(axis=-1)
        for name, fraction in kinetics.open_fractions(v, x).items():
            records.open[name][sweeps, window] = fraction
        for name, amount in kinetics.by_pool(x).items():
            records.pools[name][sweeps, window] = amount


def _longest_step(kinetics: Kinetics, voltages: Array) -> float:
    """Return a step in which a pool sees most of the openings that feed it, and hardly decays."""
    v = np.array([voltages[0], voltages.max()])
    leaving = -np.diagonal(kinetics.generator(kinetics.rates(v)), axis1=1, axis2=2)
    feeding = kinetics.feeds.any(axis=1) & (kinetics.conductance > 0) & kinetics.noisy
    closing = leaving[:, feeding].max(initial=0)
    return significant(1 / max(closing / 0.5, kinetics.decay.max() / _SHARE, 1 / _LONGEST), 2)


def _run(
    key: Word, membrane: Membrane, pools: Any, feeders: Chain, window: _Window, batch: _Batch
) -> tuple[_Batch, Array, float]:
    """Move a batch on. Return it, the counts in each sweep at each sample, and the ms gained."""
    walkers = batch.walkers.copy()
    sweeps, states = walkers["counts"].shape
    counts = np.empty((sweeps, len(window.times), states))
    scratch = _markov.scratch(len(feeders.states))
    steps = _WORK // (sweeps * states**2) + 1
    t, taken = _advance(
        key, membrane, _pools.private(pools), feeders, window, batch.t, steps,
        *_walker.rows(walkers), scratch, counts,
    )  # fmt: skip
    return _Batch(batch.first, walkers, t, batch.sample + taken), counts[:, :taken], t - batch.t


@kernel(_nrt=False)  # the caller owns all memory, so no references are counted
def _advance(
    key: Word, membrane: Membrane, pools: Any, feeders: Chain, window: _Window, t: float,
    steps: int, reals: Array, wholes: Indices, scratch: Array, counts: Array,
) -> tuple[float, int]:  # fmt: skip
    """Take at most so many `steps` from `t`. Return the time reached, and the samples taken."""
    taken = 0
    held = 0  # the step of the protocol
    for _ in range(steps + 1):
        if t == window.times[taken]:
            for sweep in range(len(reals)):
                for state in range(counts.shape[2]):
                    counts[sweep, taken, state] = reals[sweep, COUNTS + state]
            taken += 1
        if t == window.edges[held + 1]:
            held += 1
        if taken == len(window.times) or held == len(window.voltages):
            break

        # Equal steps up to the next sample or edge, none longer than is wanted now.
        stop = min(window.times[taken], window.edges[held + 1])
        since = t - window.edges[held]
        wanted = min(max(window.first[held], _SHARE * since), window.longest)
        pieces = np.ceil((stop - t) / wanted - 1e-6)
        step = (stop - t) / max(pieces, 1.0)
        t = stop if pieces <= 1 else t + step

        _markov.prepare(feeders, window.rates[held], step, scratch, 1e-17)
        for sweep in range(len(reals)):
            real = reals[sweep]
            whole = wholes[sweep]
            real[V] = window.voltages[held]
            _fill_pools(membrane, pools, window.factors[held], real, whole, step / 2)
            _pools.leap(pools, key, real, whole, step)
            _move_feeders(key, feeders, real, whole, scratch)
            _fill_pools(membrane, pools, window.factors[held], real, whole, step / 2)
            if whole[EXIT]:
                return t, taken
    return t, taken


@formula
def _move_feeders(key: Word, feeders: Chain, real: Array, whole: Indices, scratch: Array) -> None:
    if len(feeders.states) == 0:
        return
    whole[DRAW] += 1
    random = philox(key, np.uint64(whole[STREAM]), np.uint64(_APART + whole[DRAW]))[0]
    _markov.move_walker(feeders, scratch, real, random)


@kernel(_nrt=False)
def _fill_pools(
    membrane: Membrane, pools: Any, factors: Array, real: Array, whole: Indices, step: float
) -> None:
    """Move the pools on by `step`, with the channels as they are."""
    for midway in range(2):
        for i in range(len(factors)):
            real[membrane.layout.factors + i] = factors[i]
        _pools.hold(membrane, pools, real, whole, real[V], step, midway)
    for j in range(len(pools.decay)):
        _pools.fill(pools, real, j, real[pools.layout.upcoming + j])
