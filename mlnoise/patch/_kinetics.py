"""A patch's channels as one set of arrays: the one statement of their rates and their currents.

The state is V and a vector x: the fraction in each state of each channel type, and last what each
pool holds. The fractions move by the `rates`: by jumps where `noisy`, and otherwise as continuous
variables. The current is x · `currents`, so an instant gate is only a factor in `currents`.

A jet is a value along a first axis with its derivatives: in V and c; then in VV, Vc and cc. Here c
is the pool that the channel reads. Wherever x is optional, only its pools matter, and by default
they are in their steady state.
"""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.interpolate import CubicSpline

from mlnoise._core import _checks
from mlnoise._core._types import Array
from mlnoise.patch import _surface, _table
from mlnoise.patch._channel import Channel
from mlnoise.patch._pool import GHK, Pool
from mlnoise.patch._surface import HIGHEST, LEVELS, TRACE, USUAL

_JETS = [[(0, 0), (1, 0), (0, 1), (2, 0), (1, 1), (0, 2)][:size] for size in (1, 3, 6)]
_IN_V = 0, 1, 3  # where a jet has each derivative in V alone
_ONE = np.eye(6)[0]  # the jet of 1
_CUBIC = np.array([[3.0, 2, 1, 0]])


class Kinetics:
    """The states of every channel type in one vector, and the transitions between them.

    Attributes
    ----------
    slices, owner, levels
        The states of each channel type; the type or pool of each entry of x; and the pools in x.
    source, target, moves
        The two states of each transition, and a row for each with -1 and 1 at them.
    openness, conductance, reversal, slope
        For each state: its fraction of the full conductance; the mS/cm² if every channel of its
        type were in it; and its reversal potential at the level 0, which falls by the slope.
    noisy, pooled, held, reads
        For each state: whether whole channels jump from it; whether at rates that read a pool; its
        column of `factors`, or -1; and its pool, counted back from the end of x.
    feeds, decay, baseline
        What each state's current adds to the velocity of x, and how the pools relax.
    v, samples, columns, times
        Transition j has the rate ``times[j] * samples[:, columns[j]]`` at the voltages `v`.
    surfaces, surface_columns, surface_reads
        The coefficients of what multiplies some of those columns, factors first; and their pools.
    v_range
        The voltages that every channel's table covers.
    """

    def __init__(self, channels: tuple[Channel, ...], pools: tuple[Pool, ...]) -> None:
        self.channels, self.pools = channels, pools
        sizes = [len(channel.states) for channel in channels]
        ends, size = np.cumsum(sizes), sum(sizes) + len(pools)
        self.slices = [slice(int(end - n), int(end)) for end, n in zip(ends, sizes, strict=True)]
        self.owner = np.repeat(np.arange(len(channels) + len(pools)), sizes + [1] * len(pools))
        self.levels = slice(sum(sizes), size)
        self.source, self.target = np.hstack(
            [c._edges + part.start for c, part in zip(channels, self.slices, strict=True)]
        )
        self.moves = np.eye(size)[self.target] - np.eye(size)[self.source]
        self.openness = np.concatenate([*(c._openness for c in channels), [0] * len(pools)])
        self.conductance = self.openness * self.by_state([c.conductance for c in channels])
        self.reversal = self.by_state([c._reversal for c in channels], channels[0]._reversal)
        self.slope = self.by_state([c._slope for c in channels])
        self.noisy = self.by_state([c._random for c in channels], False)
        self.pooled = self.by_state([c._pooled for c in channels], False)
        self.conducting = np.flatnonzero(self.conductance)
        self.origin = np.append(self.source, self.conducting)  # the state of each of `terms`
        reads = self._link_pools()

        lows, highs = zip(*(channel.v_range for channel in channels), strict=True)
        self.shared = shared = max(lows), min(highs)
        self.v = _table.grid(shared)
        if len(self.v) < 32:
            ranges = {channel.name: channel.v_range for channel in channels}
            raise ValueError(f"The channels' v_range {ranges} do not overlap; widen them.")
        self.v_range = float(self.v[0]), float(self.v[-1])
        factors = [channel._factor for channel in channels]
        gated = np.array([len(factor) for factor in factors])
        self.held = self.by_state(np.cumsum(gated) * gated - 1, -1)
        tables = [table for c in channels for table in c._tables]
        self.factor_columns = np.arange(len(tables), len(tables) + gated.sum())
        widths = np.cumsum([0] + [len(channel._tables) for channel in channels])
        self.columns = np.concatenate(
            [np.add(c._columns, width) for c, width in zip(channels, widths, strict=False)]
        ).astype(int)
        self.times = np.concatenate([np.multiply(c._times, c.speed) for c in channels])

        # Each column's surface, if it has one, and its channel type. Factors come first.
        places = zip(self.factor_columns, np.flatnonzero(gated), strict=True)
        found: list[Any] = [(channels[i]._surface, column, i) for column, i in places]
        types = np.repeat(range(len(channels)), np.diff(widths))
        found += [(table, j, types[j]) for j, table in enumerate(tables) if table.pooled]
        found = [entry for entry in found if entry[0]]
        self.surface_columns = np.array([column for _, column, _ in found], int)
        self.surface_reads = np.array([reads[i] for *_, i in found], int)
        self.surfaces = np.empty((0, 0, 0))
        if found:
            self.surfaces = np.stack([s.within(shared).coefficients for s, *_ in found], axis=-1)
        ones = np.ones(2 * len(self.v) - 1)
        tables += [table for factor in factors for table in factor]
        self._values = np.column_stack(
            [ones if table.pooled else table.within(shared).values for table in tables]
        )
        self.samples = self._values[::2]

    def _link_pools(self) -> list[int]:
        """Match the names of pools and channels, and return the pool that each type reads."""
        names, types = tuple(p.name for p in self.pools), tuple(c.name for c in self.channels)
        if len(set(names)) < len(names):
            raise ValueError(f"The pools are called {list(names)}; give each a name of its own.")
        for c in (c for c in self.channels if c.pool and c.pool not in names):
            raise ValueError(
                f"Channel {c.name!r} has pool={c.pool!r}, but the patch's pools are {list(names)}; "
                "pass that Pool in pools=[...]."
            )
        self.decay, self.baseline = np.zeros((2, len(self.owner)))
        self.feeds = np.zeros((len(self.owner), len(self.owner)))
        for i, pool in enumerate(self.pools, self.levels.start):
            self.decay[i], self.baseline[i] = 1 / pool.time_constant, pool.baseline + TRACE
            for name in pool.channels:
                _checks.one_of(f"Pool {pool.name!r}: channel", name, types)
                self.feeds[self.slices[types.index(name)], i] = pool._gain
        reads = [names.index(c.pool) - len(names) if c.pool else -1 for c in self.channels]
        self.reads = self.by_state(reads, -1)
        return reads

    def rates(self, v: ArrayLike, order: int = 0, x: Array | None = None) -> Array:
        """Return each transition's rate per ms, or its first or second derivative in `v`.

        The transitions run along a new last axis. Outside `v_range` the values at its ends hold.
        """
        return np.asarray(self._jet(v, x, order)[0][_IN_V[order]][..., self.columns] * self.times)

    def factors(self, v: ArrayLike, x: Array | None = None) -> Array:
        """Return what instant gates and pools multiply conductances by."""
        return np.asarray(self._jet(v, x, 0)[0][0][..., self.factor_columns])

    def gating(self, v: ArrayLike) -> Any:
        """Return the `factors` for each state: 1 where there is none."""
        if not len(self.factor_columns):
            return 1.0
        return np.where(self.held < 0, 1.0, self.factors(v)[..., self.held])

    def currents(self, v: ArrayLike, order: int = 0, x: Array | None = None) -> Array:
        """Return the inward µA/cm² if a whole type were in each state, or its derivatives in V."""
        return np.asarray(self._currents(v, *self._jet(v, x, order), slice(None))[_IN_V[order]])

    def terms(self, v: ArrayLike, x: Array, order: int) -> Array:
        """Return the jet of the `rates` and then of the conducting states' `currents`."""
        jet, level = self._jet(v, x, order)
        currents = self._currents(v, jet, level, self.conducting)
        jet = np.concatenate([jet.take(self.columns, -1) * self.times, currents], axis=-1)
        if self.pools and order:  # from the level to the concentration
            c = np.maximum(x[..., self.reads[self.origin]], TRACE)
            if order == 2:
                jet[4], jet[5] = jet[4] / c, (jet[5] - jet[2]) / c**2
            jet[2] /= c
        return jet

    def error(self, v: ArrayLike) -> Array:
        """Return the largest relative error in any of `rates` within a quarter mV or so of `v`."""
        row = np.searchsorted(self.v, v)[..., None] + np.arange(-8, 8)
        return np.asarray(self._errors[np.clip(row, 0, len(self._errors) - 1)].max(axis=-1))

    def generator(self, rates: Array) -> Array:
        """Arrange `rates` as matrices Q, from row to column, so that dx/dt = x Q."""
        states = np.arange(len(self.owner))
        matrix = np.zeros((*rates.shape[:-1], len(states), len(states)))
        matrix[..., self.source, self.target] = rates
        matrix[..., states, states] = -matrix.sum(axis=-1)
        return matrix

    def steady_state(self, v: ArrayLike, initial: bool = False) -> Array:
        """Return x at clamped voltages. If `initial`, pools that state a start are held there."""
        flat, rows = np.ravel(v), []
        for block in np.array_split(flat, 1 + flat.size * len(self.owner) ** 2 // 2_000_000):
            held = self._steady_pools(block) if self.pools else np.empty((len(block), 0))
            for i, pool in enumerate(self.pools):
                if initial and pool.initial is not None:
                    held[:, i] = pool.initial + TRACE
            rows.append(self._beside(block, held))
        return np.concatenate(rows).reshape(*np.shape(v), -1)

    def by_state(self, values: Sequence[Any] | Array, pools: Any = 0) -> Any:
        """Give each state its channel type's value."""
        return np.array([*values, *[pools] * len(self.pools)])[self.owner]

    def by_channel(self, values: Any) -> dict[str, Any]:
        """Split the last axis of `values`, which runs over states, among the channels' names."""
        return {c.name: values[..., s] for c, s in zip(self.channels, self.slices, strict=True)}

    def by_pool(self, x: Array, trace: float = TRACE) -> dict[str, Any]:
        """Return each pool's concentration in mM, from the end of the last axis of `x`."""
        return {p.name: x[..., i] - trace for i, p in enumerate(self.pools, -len(self.pools))}

    def open_fractions(self, v: ArrayLike, x: Array, summed: bool = False) -> dict[str, Array]:
        """Return each type's conducting fraction. If `summed`, x has one entry for each type."""
        opened, factors = {}, self.factors(v, x) if len(self.factor_columns) else x
        for i, (c, part) in enumerate(zip(self.channels, self.slices, strict=True)):
            share = x[..., i] if summed else (x[..., part] * self.openness[part]).sum(axis=-1)
            if (column := self.held[part.start]) >= 0:
                share = share * factors[..., column]
            if isinstance(c.reversal, GHK):  # that factor shuts no channel
                level = np.log(np.maximum(x[..., self.reads[part.start]], TRACE) / USUAL)
                share = share / c._rectified(v, level)
            opened[c.name] = share
        return opened

    def off_pools(self, when: str) -> ValueError:
        """Make the error for a concentration that has left its tables."""
        return ValueError(
            f"{when} pool {' or '.join(repr(pool.name) for pool in self.pools)} leaves the range "
            f"from 0 to {HIGHEST:g} mM. Check its gain and its units. An outward current can "
            "drain it below zero, unless its channel has a Nernst or GHK reversal; and so can "
            "method='langevin', if few of those channels are open."
        )

    def outside(self, what: str, v: float) -> ValueError:
        """Make the error for a voltage `v` that lies at or beyond an end of the tables."""
        side = int(v > sum(self.v_range) / 2)
        end = (max, min)[side](channel.v_range[side] for channel in self.channels)
        names = " and ".join(repr(c.name) for c in self.channels if c.v_range[side] == end)
        return ValueError(
            f"{what} {('below', 'above')[side]} {end:g} mV, where the rate table of channel "
            f"{names} ends. Check that voltages are in mV and currents in µA/cm², or widen the "
            "table with cell.with_channel(name, v_range=(low, high))."
        )

    @property
    def logarithm(self) -> Any:
        """The spline of the logarithms of `samples`."""
        return self._spline[0]

    def _jet(self, v: ArrayLike, x: Array | None, order: int) -> tuple[Array, Any]:
        """Return every column's jet, in V and the level; and the pools' levels."""
        v, level = np.minimum(np.maximum(v, self.v_range[0]), self.v_range[1]), np.empty(0)
        if self.pools:
            held = self._steady_pools(v) if x is None else x[..., -len(self.pools) :]
            level = np.log(np.clip(held, TRACE, HIGHEST) / USUAL) + 0 * v[..., None]
            v = v + 0 * level[..., 0]
        if order:
            jet = np.zeros((len(_JETS[order]), *v.shape, self.samples.shape[1]))
            for in_v in range(order + 1):
                jet[_IN_V[in_v]] = self.logarithm(v, in_v)
        elif v.ndim:
            jet = self.logarithm(v)[None]
        else:  # a solver asks at one voltage, where a call of the spline is nearly all overhead
            i = min(int(self.v.searchsorted(v, "right")), len(self.v) - 1) - 1
            jet = (v - self.v[i]) ** _CUBIC @ self.logarithm.c[:, i]
        for pool, columns, spline in self._splines:
            points = np.stack([v, level[..., pool]], axis=-1)
            for row, derivative in zip(jet, _JETS[order], strict=True):
                row[..., columns] += spline(points, nu=derivative)
        if order == 2:
            jet[3:] += jet[[1, 1, 2]] * jet[[1, 2, 2]]
        np.exp(jet[0], out=jet[0])
        if order:
            jet[1:] *= jet[0]
        return jet, level

    def _currents(self, v: ArrayLike, jet: Array, level: Any, states: Any) -> Array:
        drive, slope = self.reversal[states] - np.asarray(v)[..., None], self.slope[states]
        if self.pools:
            drive = drive - slope * level[..., self.reads[states]]
        factor = _ONE[: len(jet)].reshape(-1, *[1] * (jet.ndim - 1))
        if len(self.factor_columns):
            held = self.held[states]
            factor = np.where(held < 0, factor, jet.take(self.factor_columns[held], -1))
        out = factor * drive
        if len(jet) > 1:
            out[1] -= factor[0]
            out[2] -= slope * factor[0]
        if len(jet) > 3:
            out[3] -= 2 * factor[1]
            out[4] -= factor[2] + slope * factor[1]
            out[5] -= 2 * slope * factor[2]
        return np.asarray(self.conductance[states] * out)

    def _beside(self, v: Array, held: Array) -> Array:
        """Return x, with the channels in their steady state while the pools are `held`."""
        matrix = self.generator(self.rates(v, 0, held))
        return np.hstack([*(_stationary(matrix[:, part, part]) for part in self.slices), held])

    def _steady_pools(self, v: ArrayLike) -> Array:
        return np.asarray(USUAL * np.exp(self._steady_levels(v).clip(LEVELS[0], LEVELS[-1])))

    @functools.cached_property
    def _steady_levels(self) -> Any:
        """Each pool's steady level against the voltage, by bisection, or an end of its table."""
        v, fed = self.v[::4], self.feeds.any(axis=1)
        x = self._beside(v, np.tile(self.baseline[self.levels], (len(v), 1)))
        for _ in range(8 if len(self.pools) > 1 else 1):  # one pool may shape another's influx
            before = x.copy()
            for i in range(len(self.owner))[self.levels]:
                level = np.full(len(v), LEVELS[[0, -1]].mean())
                for step in np.ptp(LEVELS) / 2.0 ** np.arange(2, 46):
                    x[:, i] = USUAL * np.exp(level)
                    x = self._beside(v, x[:, self.levels]) if self.pooled[fed].any() else x
                    influx = (x * self.currents(v, 0, x)) @ self.feeds[:, i]
                    level += step * np.sign(influx + self.decay[i] * (self.baseline[i] - x[:, i]))
            if np.allclose(x, before, 1e-9, 0):
                break
        return CubicSpline(v, np.log(x[:, self.levels] / USUAL))

    @functools.cached_property
    def _splines(self) -> list[Any]:
        """For each pool that has surfaces: its place, their columns, and their logarithms."""
        groups = {pool: self.surface_reads == pool for pool in self.surface_reads}
        return [
            (
                pool,
                self.surface_columns[some],
                _surface.spline(self.surfaces[..., some], self.shared),
            )
            for pool, some in groups.items()
        ]

    @functools.cached_property
    def _spline(self) -> tuple[Any, Array, Any]:
        return _table.log_spline(self.v, self._values)

    @functools.cached_property
    def _errors(self) -> Array:
        return np.asarray(self._spline[1].max(axis=1))


kinetics_of = functools.lru_cache(maxsize=16)(Kinetics)  # shared by patches that differ in no more


def _stationary(generators: Array) -> Array:
    """Solve x Q = 0 after Grassmann, Taksar and Heyman (1985): tiny fractions keep their digits."""
    q = np.moveaxis(generators, 0, -1).copy()
    for k in range(len(q) - 1, 0, -1):
        q[:k, k] /= q[k, :k].sum(axis=0)
        q[:k, :k] += q[:k, k, None] * q[k, :k]
    x = np.zeros(q.shape[1:])
    x[0] = 1
    for k in range(1, len(q)):
        x[k] = (x[:k] * q[:k, k]).sum(axis=0)
        x /= x.sum(axis=0)
    return x.T
