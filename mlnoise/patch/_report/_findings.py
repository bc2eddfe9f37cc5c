"""How near its onset a patch fires by itself, which channel does it, and how sure that is."""

import math
from contextlib import closing
from functools import cached_property
from itertools import count

import numpy as np

from mlnoise._core import _checks, _deadline
from mlnoise._core._progress import Progress
from mlnoise._core._records import Row, by_name, origin
from mlnoise._core._types import Array
from mlnoise._core._words import HOUR, MINUTE, SECOND, YEAR, duration, number, percent
from mlnoise._sampling._estimate import FiringTime
from mlnoise.patch import _rest
from mlnoise.patch._patch import Patch, require_patch
from mlnoise.patch._report import _check
from mlnoise.patch._report._check import Effort
from mlnoise.patch._report._rate_curve import RateCurve, attempt

_INTERVALS = {SECOND: "a second", MINUTE: "a minute", HOUR: "an hour", 24 * HOUR: "a day"}
_MEASURED = "checked_area", "ratio", "ratio_stderr", "spike_rate", "spike_rate_stderr"


class Findings:
    """The theory is worked out at once, and the simulation when it is first wanted."""

    _in_amperes = True  # whether the area means anything, so that a current has a value in nA
    _measured: tuple[float, ...] = ()  # as many of `_MEASURED` as the simulation has found

    def __init__(
        self, cell: Patch, threshold: float, interval: float | None, effort: Effort,
        start: float | None = None,
    ) -> None:  # fmt: skip
        cell, threshold = require_patch(cell), _checks.finite("threshold", threshold)
        if threshold >= cell._kinetics.v_range[1]:
            raise cell._kinetics.outside(f"threshold={threshold:g} lies", threshold)
        self._cell, self._threshold, self._effort = cell, threshold, effort.checked()
        self._interval = None if interval is None else _checks.positive("interval", interval)
        self.findings, start, self._onset = self._rests(start)
        self._curve = curve = RateCurve(cell, threshold, start, self._onset)
        seconds = math.inf if effort.budget is None else max(2 * effort.budget, 60)
        bar, steps = Progress(math.inf, "steps of the theory", effort.progress), count(1)
        with closing(bar), _deadline.limit(seconds, lambda: bar.show(next(steps))):
            own = curve.ceiling - cell.i_app
            found = curve.solve(interval) if interval else own if curve.at(own) else None
            self.current = None if found is None else curve.ceiling - found
            self.distance = math.inf if found and math.isinf(self._onset) else found
            self.prediction = None if found is None else curve.predictions[found]
            # The distance whose prediction is nearest to the interval, even if it falls short.
            self._nearest = found or min(
                curve.predictions,
                key=lambda d: abs(curve.predictions[d].log_mean - math.log(interval or 1)),
                default=None,
            )
            self._theory_curve  # noqa: B018 (so that drawing has no theory left to run)
            with _deadline.limit(seconds / 4):  # far below onset, it can be slow
                self.findings += [self._loss(), *self._answer(), *self._blame(), self._as_given()]

    @property
    def simulation(self) -> FiringTime | None:
        """The simulated mean time to fire, or None if the budget gave none at full size."""
        return self._simulated[0]

    @property
    def check(self) -> list[str]:
        """The simulation, in words."""
        return self._simulated[1]

    def to_dict(self) -> Row:
        """Return one flat row for a table. What was not found is NaN.

        ``ratio`` is the true mean time over the theory's, at full size. It was measured at
        ``checked_area``. ``spike_rate``, in Hz, is simulated only where bursts are suspected.
        """
        cell, theory, time, seed = self._cell, self.prediction, self.simulation, self._effort.seed
        row = dict(origin(area=cell.area, i_app=cell.i_app, threshold=self._threshold, seed=seed))
        found = {
            "interval": self._interval,
            "onset": self._onset,
            "current": self.current,
            "distance": self.distance,
            "barrier": theory and theory.barrier,
            "simulated_current": self._checked_current if time or self._measured else None,
            "simulated_mean": time and time.mean,
            "simulated_stderr": time and time.stderr,
        } | dict(zip(_MEASURED, [*self._measured, *[None] * len(_MEASURED)], strict=False))
        row |= {name: math.nan if x is None else float(x) for name, x in found.items()}  # type: ignore[arg-type]
        row |= by_name("share", theory.shares if theory else dict.fromkeys(cell.counts, math.nan))
        caveats = theory.caveats if theory else self._answer() or self.findings[-1:]
        return row | {"caveats": " ".join([*caveats, *(time.caveats if time else self.check)])}

    def __repr__(self) -> str:
        return "\n".join([*self.findings, *self.check])

    # The theory

    @cached_property
    def _onset(self) -> float:
        return self._cell.onset  # for a pickle from before `start`

    @cached_property
    def _theory_curve(self) -> tuple[Array, Array]:
        """Currents on either side of the answer, and the mean time at each."""
        if self._nearest is None:
            return np.empty(0), np.empty(0)
        barrier = self._curve.predictions[self._nearest].barrier
        lower = [max(2, barrier / 2.5)] if barrier > 3 else []
        curve = self._curve.extended(self._nearest, [barrier + 7], lower)
        distances = np.geomspace(min(curve.predictions), max(curve.predictions), 300)
        barriers, prefactors = curve.interpolate(distances)
        shown = (barriers > 1) & (barriers < min(barrier + 10, 500))
        return curve.ceiling - distances[shown], prefactors[shown] * np.exp(barriers[shown])

    def _amps(self, current: float, scale: float = 0.0) -> str:
        """Write a current in both units, finely enough to show a difference of `scale`."""
        ratio = abs(current / scale) if scale and current else 1
        digits = int(np.clip(2 + math.ceil(math.log10(ratio) - 0.5), 3, 8)) if scale else 2
        size, unit = current_unit(self._cell, current)
        density, total = (
            np.format_float_positional(x, digits, False, False, "-").replace("-", "−")
            for x in (current + 0.0, current / size + 0.0)  # never −0
        )
        return f"{density} µA/cm²" + f" ({total} {unit})" * self._in_amperes

    def _rests(self, start: float | None) -> tuple[list[str], float | None, float]:
        """Name the stable states, choose a rest to start from, and find the onset from there."""
        cell, rests = self._cell, _rest.rests(self._cell, self._threshold)
        traps = [p.v for p in cell.fixed_points if p.stable and p.v > max([cell.rest, *rests])]
        lines = [f"Besides rest it has a stable state at {mv(v)}, a possible trap." for v in traps]
        for current in filter(math.isfinite, (cell.i_app, cell.onset - 1e-4)):
            there = cell.replace(i_app=current)
            if len(rests := _rest.rests(there, self._threshold)) > 1:
                there = _rest.settled(there, rests[-1] if start is None else start)
                lines.append(
                    f"Two rests: at {self._amps(current)} it rests at "
                    f"{' or '.join(map(mv, rests))}. This report starts from {mv(there.rest)}, and "
                    "leaves out hops between them. Pass start= for the other."
                )
                return lines, there.rest, there.onset
        return lines, start, _rest.settled(cell, start).onset

    def _loss(self) -> str:
        if math.isinf(self._onset):
            return "Onset: none. No steady current makes rest unstable."
        onset = self._amps(self._onset, self._nearest or self._onset)
        return f"Onset: without noise, rest is lost at {onset}."

    def _answer(self) -> list[str]:
        curve, nearest, interval = self._curve, self._nearest, self._interval
        if interval is None:
            return []
        if nearest is None:
            first = next(iter(curve.failures.values()))
            return [f"Theory: it has no answer at any of the currents tried. {first}"]
        prediction, where = curve.predictions[nearest], self._amps(curve.ceiling - nearest, nearest)
        often = "once " + _INTERVALS.get(interval, f"in {duration(interval)}")
        if self.distance is not None:
            below = f", {self._amps(nearest)} below onset" * math.isfinite(self.distance)
            answer = f"Theory: noise fires it {often} at {where}{below}."
            if prediction.kind == "threshold" and self._threshold - prediction.path.v[0] < 15:
                answer += (
                    " That current holds rest just under the threshold, so these crossings are "
                    "flickers of the voltage, and not spikes."
                )
            return [answer, *(f"Caveat: {caveat}" for caveat in prediction.caveats)]
        slower, reason = prediction.log_mean > math.log(interval), "The search did not converge."
        if beyond := [d for d in curve.failures if (d < nearest) == slower]:
            error = curve.failures[min(beyond, key=lambda d: abs(d - nearest))]
            reason = f"At a {'higher' if slower else 'lower'} one it declines: {error}"
        elif prediction.barrier < 3:
            reason = "So short a time leaves too low a barrier for it; pass a longer interval."
        return [
            f"Theory: it cannot find the current that fires it {often}. The nearest that it comes "
            f"is firing {_wait(prediction.mean)}, at {where}. {reason}"
        ]

    def _blame(self) -> list[str]:
        if self._nearest is None:
            return []
        prediction, counts = self._curve.predictions[self._nearest], self._cell.counts
        first, *others = sorted(counts, key=lambda name: -prediction.shares[name])
        rest = "".join(f"; {name}, {percent(prediction.shares[name])}" for name in others[:7])
        if len(others) > 7:
            rest += f"; the rest, {percent(sum(prediction.shares[name] for name in others[7:]))}"
        return [
            f"To blame: {first}. Its {counts[first]:,} channels pay "
            f"{percent(prediction.shares[first])} of a barrier of {prediction.barrier:.1f}{rest}."
            + (" The leak is taken to be noiseless." if self._cell.g_leak else "")
        ]

    def _as_given(self) -> str:
        cell, curve = self._cell, self._curve
        head = f"At its own current, {self._amps(cell.i_app, cell.i_app)},"
        if curve.start is None and (obstacle := _rest.obstacle(cell, self._threshold)):
            return f"{head} it {obstacle}."
        own = curve.ceiling - cell.i_app
        result = curve.predictions.get(own) or curve.failures.get(own)
        if isinstance(result := result or attempt(cell, self._threshold, curve.start), Exception):
            said = any(str(result) in line for line in self._answer())
            return f"{head} the theory declines{' too.' if said else f': {result}'}"
        return " ".join([f"{head} it fires {_wait(result.mean)}.", *result.caveats])

    # The simulation

    @cached_property
    def _checked_current(self) -> float:
        """Rounded, so that a seed gives the same spikes whatever the CPU did to the last digits."""
        if (distance := self._nearest) is None:
            return self._cell.i_app
        return round(self._curve.ceiling - distance, 3 - math.floor(math.log10(distance)))

    @cached_property
    def _simulated(self) -> tuple[FiringTime | None, list[str]]:
        if self._effort.budget == 0:
            return None, []
        head = f"Simulation: at {self._amps(self._checked_current, self._nearest or 1)}"
        try:
            cell = _rest.settled(self._cell.replace(i_app=self._checked_current), self._curve.start)
            with _checks.collecting():  # that time ran out shows in the errors
                return self._simulate(cell, head)
        except (ValueError, RuntimeError, OverflowError) as error:
            return None, [f"{head} it has no answer. {error}"]

    def _simulate(self, cell: Patch, head: str) -> tuple[FiringTime | None, list[str]]:
        theory, effort = self._curve.predictions.get(self._nearest or math.nan), self._effort
        bursts = theory is not None and _check.may_burst(cell, theory)
        time, there = _check.measure(cell, self._threshold, theory, effort.part(1 - 0.3 * bursts))
        copy = ""
        if there and there.area < cell.area:
            size = f"{number(100 * there.area / cell.area)}% of the channels"
            copy = f"a copy with {size}, and a barrier of {there.barrier:.1f},"
        head += f" {copy or 'it'}"
        if not (error := time.stderr / time.mean) < 0.9:
            seen = "gave no estimate in the time allowed"
            if time.trials is not None and (watched := time.trials.elapsed.sum()):
                due = f", where the theory expects {number(watched / there.mean)}" if there else ""
                seen = (
                    f"fired {'once' if time.mean > 0 else 'no spike'} in {duration(watched)}{due}"
                )
            return None, [f"{head} {seen}. Pass a larger budget=, in seconds."]
        lines = [f"Caveat: {caveat}" for caveat in time.caveats]
        head += f" fires {_wait(time.mean)}."
        if not (theory and there):
            return time, [*lines, f"{head[:-1]} ± {error:.0%}, with no theory to compare."]
        measured = time.mean / there.mean
        ratio, doubt = _check.extrapolate(measured, error, there.barrier, theory.barrier)
        self._measured = there.area, ratio, ratio * doubt
        if bursts:
            rows = _check.trains(cell, theory, effort.part(0.3))
            lines.append(self._bursts(rows, ratio * theory.mean, doubt))
        head += f" That is {measured:.2f} ± {measured * error:.2f} times the theory's wait"
        if copy:
            low, high = (ratio * math.exp(z * doubt) for z in (-1.96, 1.96))
            head += (
                f". Extrapolated to full size it is {ratio:.2f} times (95% interval {low:.2f} to "
                f"{high:.2f}): {_wait(ratio * theory.mean)}"
            )
        head += "." if copy else ", measured at full size."
        if self._interval and self._nearest and abs(math.log(ratio)) > 2 * doubt:
            shift = self._curve.aim(self._nearest, theory.barrier - math.log(ratio)) - self._nearest
            way = "lower" if shift > 0 else "higher"
            head += f" That would put the current {self._amps(abs(shift))} {way}."
        return None if copy else time, [*lines, head]

    def _bursts(self, rows: Array, wait: float, doubt: float) -> str:
        """Find the long-run rate of spikes, from `trains` that alternate with waits."""
        spikes, lengths, ended = rows.T
        head = f"Escapes and spikes: from rest, {number(SECOND / wait)} escapes a second."
        if not len(rows):
            return f"{head} Too few could be followed to count their spikes."
        head += f" Of {len(rows)} simulated,"
        if ended.mean() < 0.9:
            least, most = (number(SECOND * spikes.mean() / (lengths.mean() + w)) for w in (wait, 0))
            return (
                f"{head} {(1 - ended).sum():.0f} were still firing after {duration(max(lengths))}. "
                f"In the long run, between {least} and {most} spikes a second."
            )
        cycles = lengths + ended * wait
        rate = spikes.sum() / cycles.sum()
        scatter = np.linalg.norm(spikes - rate * cycles) / spikes.sum()
        error = math.hypot(scatter, doubt * wait * ended.sum() / cycles.sum())
        self._measured += (SECOND * rate, SECOND * rate * error)
        return (
            f"{head} {(spikes > 1).sum()} fired again before they had settled. In the long run, "
            f"{number(SECOND * rate)} spikes a second, ± {error:.0%}."
        )


def _wait(mean: float) -> str:
    return f"once in {duration(mean)}" if mean < 1e9 * YEAR else "less than once in a billion years"


def mv(v: float) -> str:
    """Write a voltage."""
    return f"{v:.1f} mV".replace("-", "−")


def current_unit(cell: Patch, current: float) -> tuple[float, str]:
    """Return the µA/cm² in the unit that suits a current into the whole patch, and its name."""
    nanoamp = float(cell.from_nanoamps(1.0))
    return (nanoamp, "nA") if abs(current) >= 0.1 * nanoamp else (nanoamp / 1000, "pA")
