"""A patch's channels and pools as one set of arrays: the one statement of their rates and currents.

The state is V and a vector x: the fraction in each state of each channel type, and last what each
pool holds. The fractions move by the `rates`: by jumps where `noisy`, and otherwise as continuous
variables. The current is x · `currents`, so an instant gate is only a factor in `currents`. A
background is one more type, after the channels: see `_background.py`.

Wherever x is optional, only its pools matter, and by default they are in their steady state.
`_columns.py` says what a jet is.
"""

import copy
import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mlnoise._core import _checks
from mlnoise._core._memory import require_memory
from mlnoise._core._messages import Argument, Message, Wording
from mlnoise._core._types import Array
from mlnoise.patch import _background, _feedback, _steady, _table
from mlnoise.patch._background import Background
from mlnoise.patch._channel import Channel, scheme_of
from mlnoise.patch._columns import IN_C, IN_CC, IN_V, IN_V_ALONE, IN_VC, IN_VV, VALUE, Columns
from mlnoise.patch._pool import GHK, Pool, gain_of
from mlnoise.patch._surface import HIGHEST, LEVELS, TRACE, USUAL

NONE = -1  # in `factor_of`, for a state with no factor
FEWER_STATES = "pass fewer channel types, or make their fastest gates instant"
_JET_OF_ONE = np.eye(6)[VALUE]
_BLOCK = 2_000_000  # entries of the generators that are solved at once


class Kinetics:
    """The states of every channel type in one vector, and the transitions between them.

    This is the package's interface to a patch's channels. Get it with `_patch.kinetics_of`.

    Attributes
    ----------
    channels, pools, backgrounds
        What it was made from.
    types, names, schemes
        The channels, and then the backgrounds as channels; and the name and the arrays of each.
    size, slices, pool_entries
        The length of x; the states of each channel type; and the pools, which come last.
    owner, is_pool, is_background
        For each entry of x: the number of its type, or beyond those of its pool; and which it is.
    source, target, moves
        The two states of each transition, and a row for each with -1 and 1 at them.
    openness, conductance, reversal, slope
        For each state: its fraction of the full conductance; the mS/cm² if every channel of its
        type were in it; and its reversal potential at the level 0, which falls by the slope.
    channel_reversals, usual_reversals
        That of each channel type, and of no background; and the same with about what the pools hold
        at rest. They give the scale of a neuron's voltages.
    noisy, pooled, exact
        For each state: whether whole channels jump from it; whether at rates that read a pool; and
        whether the exact method makes each of those jumps.
    factor_of, pool_of
        For each state: its place among the `factors`, or `NONE`; and the pool that it reads,
        counted back from the end of x.
    conducting, term_state
        The states that conduct; and the state whose fraction multiplies each of `terms`.
    feeds, decay, baseline
        What each state's current adds to the velocity of x, and how the pools relax.
    columns, v_range
        The tables, and the voltages that all of them cover.
    """

    def __init__(
        self,
        channels: tuple[Channel, ...],
        pools: tuple[Pool, ...],
        backgrounds: tuple[Background, ...],
    ) -> None:
        self.channels = channels
        self.pools = pools
        self.backgrounds = backgrounds
        shared = self._shared_range()
        self.types = (*channels, *(_background.as_channel(each, shared) for each in backgrounds))
        self.names = tuple(each.name for each in self.types)
        self.schemes = [scheme_of(each) for each in self.types]
        self._lay_out_states()
        self._describe_states()
        self._link_pools()
        pool_of_type = [self.pool_of[part.start] for part in self.slices]
        self.columns = Columns(self.schemes, pool_of_type, shared)
        self.v_range = self.columns.v_range

    # Rates and currents

    def rates(self, v: ArrayLike, order: int = 0, x: Array | None = None) -> Array:
        """Return each transition's rate per ms, or its first or second derivative in `v`.

        The transitions run along a new last axis. Outside `v_range` the values at its ends hold.
        """
        jet, _ = self._jet(v, x, order)
        distinct = jet[IN_V_ALONE[order]]
        return np.asarray(distinct[..., self.columns.of_transition] * self.columns.times)

    def generator(self, rates: Array) -> Array:
        """Arrange `rates` as matrices Q, from row to column, so that dx/dt = x Q."""
        self._require_room(math.prod(rates.shape[:-1]) * self.size)
        matrix = np.zeros((*rates.shape[:-1], self.size, self.size))
        matrix[..., self.source, self.target] = rates
        diagonal = np.arange(self.size)
        matrix[..., diagonal, diagonal] = -matrix.sum(axis=-1)
        return matrix

    @functools.cached_property
    def moves(self) -> Array:
        """A row for each transition: what it adds to the number of channels in each state."""
        self._require_room(len(self.source))
        moves = np.zeros((len(self.source), self.size))
        transitions = np.arange(len(moves))
        moves[transitions, self.target] = 1
        moves[transitions, self.source] = -1
        return moves

    def factors(self, v: ArrayLike, x: Array | None = None) -> Array:
        """Return what instant gates and pools multiply conductances by."""
        jet, _ = self._jet(v, x, 0)
        return np.asarray(jet[VALUE][..., self.columns.factors])

    def gating(self, v: ArrayLike, x: Array | None = None) -> Any:
        """Return the `factors` for each state: 1 where there is none."""
        if not self.has_factors:
            return 1.0
        return np.where(self.factor_of == NONE, 1.0, self.factors(v, x)[..., self.factor_of])

    def currents(self, v: ArrayLike, order: int = 0, x: Array | None = None) -> Array:
        """Return the inward µA/cm² if a whole type were in each state, or its derivatives in V."""
        jet, levels = self._jet(v, x, order)
        return np.asarray(self._current_jet(v, jet, levels, slice(None))[IN_V_ALONE[order]])

    def terms(self, v: ArrayLike, x: Array, order: int) -> Array:
        """Return the jet of the `rates` and then of the conducting states' `currents`."""
        columns, levels = self._jet(v, x, order)
        rates = columns.take(self.columns.of_transition, -1) * self.columns.times
        currents = self._current_jet(v, columns, levels, self.conducting)
        jet = np.concatenate([rates, currents], axis=-1)
        if self.pools and order:  # from derivatives in the level, ln c, to those in c
            c = np.maximum(x[..., self.pool_of[self.term_state]], TRACE)
            if order == 2:
                jet[IN_VC] /= c
                jet[IN_CC] = (jet[IN_CC] - jet[IN_C]) / c**2
            jet[IN_C] /= c
        return jet

    # The steady state of a clamp

    def steady_state(self, v: ArrayLike, initial: bool = False) -> Array:
        """Return x at clamped voltages. If `initial`, pools that state a start are held there."""
        flat = np.ravel(v)
        amounts = self._steady_pools(flat) if self.pools else np.empty((len(flat), 0))
        for i, pool in enumerate(self.pools):
            if initial and pool.initial is not None:
                amounts[:, i] = pool.initial + TRACE
        return self.steady_beside(flat, amounts).reshape(*np.shape(v), -1)

    def steady_beside(self, v: Array, amounts: Array) -> Array:
        """Return x with the channels in their steady state, while the pools hold `amounts`."""
        owners = self.owner[self.source]
        largest = max(len(scheme.openness) for scheme in self.schemes)
        at_once = _BLOCK // largest**2
        x = np.empty((len(v), self.size))
        x[:, self.pool_entries] = amounts
        for first in range(0, len(v), at_once):
            block = slice(first, first + at_once)
            rates = self.rates(v[block], 0, amounts[block])
            for i, (scheme, part) in enumerate(zip(self.schemes, self.slices, strict=True)):
                x[block, part] = _steady.stationary(scheme, rates[:, owners == i])
        return x

    def net_influx(self, v: Array, x: Array) -> Array:
        """Return how fast each pool fills, in mM per ms."""
        pools = self.pool_entries
        influx = (x * self.currents(v, 0, x)) @ self.feeds[:, pools]
        return np.asarray(influx - self.decay[pools] * (x[..., pools] - self.baseline[pools]))

    @functools.cached_property
    def branches(self) -> list["Kinetics"]:
        """Itself, or a copy for each steady state that its pools may have: see `_feedback.py`."""
        copies = []
        for levels in _feedback.branches(self):
            branch = copy.copy(self)
            branch._steady_levels = levels
            copies.append(branch)
        return copies or [self]

    # Between states and names

    def by_state(self, values: Sequence[Any] | Array, pools: Any = 0) -> Any:
        """Give each state its channel type's value, and each pool the value `pools`."""
        return np.array([*values, *[pools] * len(self.pools)])[self.owner]

    def by_type(self, values: Any) -> dict[str, Any]:
        """Split the last axis of `values`, which runs over states, among the `names`."""
        return {name: values[..., part] for name, part in zip(self.names, self.slices, strict=True)}

    def by_channel(self, values: Any) -> dict[str, Any]:
        """Return `by_type` without the backgrounds."""
        parts = self.by_type(values)
        return {channel.name: parts[channel.name] for channel in self.channels}

    def by_background(self, x: Array, summed: bool = False) -> dict[str, Array]:
        """Return each background's conductance or current. `summed` is as for `open_fractions`."""
        values = {}
        for i, background in enumerate(self.backgrounds, len(self.channels)):
            high = x[..., i if summed else self.slices[i].stop - 1]
            values[background.name] = _background.value(background, high)
        return values

    def by_pool(self, x: Array, trace: float = TRACE) -> dict[str, Any]:
        """Return each pool's concentration in mM, from the end of the last axis of `x`."""
        return {pool.name: x[..., i] - trace for i, pool in enumerate(self.pools, -len(self.pools))}

    def open_fractions(self, v: ArrayLike, x: Array, summed: bool = False) -> dict[str, Array]:
        """Return each type's conducting fraction. If `summed`, x has one entry for each type."""
        factors = self.factors(v, x) if self.has_factors else np.empty(0)
        opened = {}
        for i, (channel, part) in enumerate(zip(self.channels, self.slices, strict=False)):
            fraction = x[..., i] if summed else (x[..., part] * self.openness[part]).sum(axis=-1)
            factor = self.factor_of[part.start]
            if factor != NONE:
                fraction = fraction * factors[..., factor]
            if isinstance(channel.reversal, GHK):  # that part of the factor shuts no channel
                level = np.log(np.maximum(x[..., self.pool_of[part.start]], TRACE) / USUAL)
                fraction = fraction / self.schemes[i].rectification(v, level)
            opened[channel.name] = fraction
        return opened

    # Where the tables end

    def off_pools(self, when: str) -> ValueError:
        """Make the error for a concentration that has left its tables."""
        message = Message(
            "{when} pool {names} leaves the range from 0 to {highest:g} mM. Check its gain and its "
            "units. An outward current can drain it below zero, unless its channel has a Nernst or "
            "GHK reversal{langevin}.",
            when=when,
            names=" or ".join(repr(pool.name) for pool in self.pools),
            highest=HIGHEST,
            langevin=Wording("; and so can method='langevin', if few of those channels are open"),
        )
        return ValueError(message)

    def within_tables(self, name: str, value: float) -> float:
        """Return the voltage that was given as the argument `name`, if the tables reach it."""
        v = _checks.finite(name, value)
        low, high = self.v_range
        if not low < v < high:
            raise self.outside(Message("{given} lies", given=Argument(name, f"{value}")), v)
        return v

    def outside(self, what: str, v: float) -> ValueError:
        """Make the error for a voltage `v` that lies at or beyond an end of the tables."""
        above = v > sum(self.v_range) / 2
        side = 1 if above else 0
        end = self.columns.shared[side]
        message = Message(
            "{what} {beyond} {end:g} mV, where the rate table of channel {names} ends. Check that "
            "voltages are in mV and currents in µA/cm²{widen}.",
            what=what,
            beyond="above" if above else "below",
            end=end,
            names=" and ".join(repr(c.name) for c in self.channels if c.v_range[side] == end),
            widen=Wording(", or widen the table with cell.with_channel(name, v_range=(low, high))"),
        )
        return ValueError(message)

    def _require_room(self, rows: int) -> None:
        """Refuse a matrix over the states, and the copies that follow it, if they cannot fit."""
        request = f"A patch with {self.size:,} states"
        require_memory(3 * 8.0 * rows * self.size, request, FEWER_STATES)

    # How it is made

    def _lay_out_states(self) -> None:
        sizes = [len(each.states) for each in self.types]
        starts = np.cumsum([0, *sizes]).tolist()
        self.size = sum(sizes) + len(self.pools)
        self.slices = [slice(start, start + n) for start, n in zip(starts, sizes, strict=False)]
        self.pool_entries = slice(sum(sizes), self.size)
        owners = np.arange(len(self.types) + len(self.pools))
        self.owner = np.repeat(owners, sizes + [1] * len(self.pools))
        self.is_pool = self.owner >= len(self.types)
        self.is_background = (self.owner >= len(self.channels)) & ~self.is_pool
        placed = list(zip(self.schemes, starts, strict=False))
        self.source = np.concatenate([scheme.source + start for scheme, start in placed])
        self.target = np.concatenate([scheme.target + start for scheme, start in placed])

    def _describe_states(self) -> None:
        schemes = self.schemes
        self.openness = np.concatenate([*(s.openness for s in schemes), [0] * len(self.pools)])
        self.conductance = self.openness * self.by_state([c.conductance for c in self.types])
        for i, background in enumerate(self.backgrounds, len(self.channels)):
            self.conductance[self.slices[i]] = _background.conductances(background)
        self.conducting = np.flatnonzero(self.conductance)
        self.term_state = np.append(self.source, self.conducting)
        self.reversal = self.by_state([s.reversal for s in schemes])
        self.channel_reversals = np.array([s.reversal for s in schemes[: len(self.channels)]])
        self.slope = self.by_state([s.slope for s in schemes])
        self.usual_reversals = np.array([usual_reversal(c, self.pools) for c in self.channels])
        self.noisy = self.by_state([s.jumps for s in schemes], pools=False)
        self.pooled = self.by_state([s.pooled for s in schemes], pools=False)
        self.exact = self.noisy & ~self.pooled & ~self.is_background
        has_factor = np.array([s.voltage_factor is not None for s in schemes])
        self.has_factors = bool(has_factor.any())
        places = np.where(has_factor, has_factor.cumsum() - 1, NONE)
        self.factor_of = self.by_state(places, pools=NONE)

    def _link_pools(self) -> None:
        """Match the names of pools and channels."""
        names = [pool.name for pool in self.pools]
        if len(set(names)) < len(names):
            raise ValueError(f"The pools are called {names}; give each a name of its own.")
        for channel in self.channels:
            if channel.pool and channel.pool not in names:
                raise ValueError(
                    f"Channel {channel.name!r} has pool={channel.pool!r}, but the patch's pools "
                    f"are {names}; pass that Pool in pools=[...]."
                )
        # What reads no pool is sent to the last entry of x, on which it does not depend.
        places = [names.index(c.pool) - len(names) if c.pool else -1 for c in self.types]
        self.pool_of = self.by_state(places, pools=-1)

        types = tuple(channel.name for channel in self.channels)
        self.decay = np.zeros(self.size)
        self.baseline = np.zeros(self.size)
        self._require_room(self.size)
        self.feeds = np.zeros((self.size, self.size))
        for i, pool in enumerate(self.pools, self.pool_entries.start):
            self.decay[i] = 1 / pool.time_constant
            self.baseline[i] = pool.baseline + TRACE
            for name in pool.channels:
                _checks.one_of(f"Pool {pool.name!r}: channel", name, types)
                self.feeds[self.slices[types.index(name)], i] = gain_of(pool)

    def _shared_range(self) -> tuple[float, float]:
        low = max(channel.v_range[0] for channel in self.channels)
        high = min(channel.v_range[1] for channel in self.channels)
        if len(_table.grid((low, high))) < 32:
            ranges = {channel.name: channel.v_range for channel in self.channels}
            raise ValueError(f"The channels' v_range {ranges} do not overlap; widen them.")
        return low, high

    # How it is evaluated

    def _jet(self, v: ArrayLike, x: Array | None, order: int) -> tuple[Array, Any]:
        """Return every column's jet, in V and the level; and the pools' levels."""
        low, high = self.v_range
        v = np.minimum(np.maximum(v, low), high)
        levels = np.empty(0)
        if self.pools:
            amounts = self._steady_pools(v) if x is None else x[..., -len(self.pools) :]
            levels = np.log(np.clip(amounts, TRACE, HIGHEST) / USUAL)
            # Adding zeros broadcasts each against the other, faster than asking NumPy to.
            levels = levels + 0 * v[..., None]
            v = v + 0 * levels[..., 0]
        return self.columns.jet(v, levels, order), levels

    def _current_jet(self, v: ArrayLike, columns: Array, levels: Any, states: Any) -> Array:
        """Return the jet of conductance × factor × driving force, for some `states`."""
        slope = self.slope[states]
        drive = self.reversal[states] - np.asarray(v)[..., None]
        if self.pools:
            drive = drive - slope * levels[..., self.pool_of[states]]
        factor = _JET_OF_ONE[: len(columns)].reshape(-1, *[1] * (columns.ndim - 1))
        if self.has_factors:
            place = self.factor_of[states]
            factor = np.where(place == NONE, factor, columns.take(self.columns.factors[place], -1))

        # The product rule, where the driving force falls by 1 with V and by `slope` with the level.
        jet = factor * drive
        if len(jet) > IN_V:
            jet[IN_V] -= factor[VALUE]
            jet[IN_C] -= slope * factor[VALUE]
        if len(jet) > IN_VV:
            jet[IN_VV] -= 2 * factor[IN_V]
            jet[IN_VC] -= factor[IN_C] + slope * factor[IN_V]
            jet[IN_CC] -= 2 * slope * factor[IN_C]
        return np.asarray(self.conductance[states] * jet)

    def _steady_pools(self, v: ArrayLike) -> Array:
        return np.asarray(USUAL * np.exp(self._steady_levels(v).clip(LEVELS[0], LEVELS[-1])))

    @functools.cached_property
    def _steady_levels(self) -> Any:
        return _steady.pool_levels(self)


def usual_reversal(channel: Channel, pools: Sequence[Pool]) -> float:
    """Return a channel's reversal potential when its pool holds about what it does at rest."""
    scheme = scheme_of(channel)
    amounts = [max(pool.baseline, pool.initial or 0) for pool in pools if pool.name == channel.pool]
    return float(scheme.reversal - scheme.slope * np.log(max([USUAL, *amounts]) / USUAL))


shared_kinetics = functools.lru_cache(maxsize=16)(Kinetics)  # for patches that differ in no more
