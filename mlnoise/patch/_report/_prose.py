"""A report in words. Nothing is searched for or simulated here."""

import math

import numpy as np

from mlnoise._core._messages import Advice, Argument, Message, Wording, joined, message_of
from mlnoise._core._words import HOUR, MINUTE, SECOND, YEAR, duration, number, percent
from mlnoise.patch._patch import Patch
from mlnoise.patch._report._bursts import Trains
from mlnoise.patch._report._check import Check
from mlnoise.patch._report._search import Rests, Search
from mlnoise.patch._report._shortcut import Shortcut
from mlnoise.patch._theory import Prediction
from mlnoise.patch._theory._results import caveats_of

_INTERVALS = {SECOND: "a second", MINUTE: "a minute", HOUR: "an hour", 24 * HOUR: "a day"}
_NAMED = 7  # channel types after the first, in the blame
_HOPELESS = 1e-5  # spikes expected in the time allowed; a few would then take weeks
_FLICKER = 15.0  # mV; a threshold this near rest marks no spike


def mv(v: float) -> str:
    """Write a voltage."""
    return f"{v:.1f} mV".replace("-", "−")


def current_unit(cell: Patch, current: float) -> tuple[float, str]:
    """Return the µA/cm² in the unit that suits a current into the whole patch, and its name."""
    nanoamp = float(cell.from_nanoamps(1.0))
    return (nanoamp, "nA") if abs(current) >= 0.1 * nanoamp else (nanoamp / 1000, "pA")


class Prose:
    """The lines of one report. Currents are `in_amperes` too, if the cell's area means anything."""

    def __init__(self, search: Search, in_amperes: bool) -> None:
        self._search = search
        self._curve = search.curve
        self._cell = search.curve.cell
        self._in_amperes = in_amperes

    # The theory

    def states(self, rests: Rests) -> list[str]:
        """Name the stable states other than the rest that the report starts from."""
        lines = [
            f"Besides rest it has a stable state at {mv(v)}, a possible trap." for v in rests.traps
        ]
        if rests.several and rests.start is not None:
            line = Message(
                "Two rests: at {current} it rests at {rests}. This report starts from {chosen}, "
                "and leaves out hops between them.{advice}",
                current=self._amps(rests.current),
                rests=" or ".join(map(mv, rests.several)),
                chosen=mv(rests.start),
                advice=Advice(" {Give} {start} for the other.", start=Argument("start", "")),
            )
            lines.append(line)
        return lines

    def onset(self) -> str:
        """Say where rest is lost."""
        onset = self._search.onset
        if math.isinf(onset):
            return "Onset: none. No steady current makes rest unstable."
        current = self._amps(onset, self._search.nearest or onset)
        return f"Onset: without noise, rest is lost at {current}."

    def answer(self) -> list[str]:
        """Say which current gives the interval, or how near the theory came."""
        search = self._search
        theory = search.prediction
        if search.interval is None:
            return []
        if theory is None or search.nearest is None:
            head = "Theory: it has no answer at any of the currents tried."
            return [joined([head, self._reason()])]
        where = self._amps(self._curve.ceiling - search.nearest, search.nearest)
        often = "once " + _INTERVALS.get(search.interval, f"in {duration(search.interval)}")
        if search.found is None:
            head = (
                f"Theory: it cannot find the current that fires it {often}. The nearest that it "
                f"comes is firing {_wait(theory.mean)}, at {where}."
            )
            return [joined([head, self._reason()])]

        if math.isfinite(search.onset):
            where += f", {self._amps(search.found)} below onset"
        line = f"Theory: noise fires it {often} at {where}."
        if theory.kind == "threshold" and theory.threshold - theory.path.v[0] < _FLICKER:
            line += (
                " That current holds rest just under the threshold, so these crossings are "
                "flickers of the voltage, and not spikes."
            )
        return [line, *map(_caveat, caveats_of(theory))]

    def _reason(self) -> str:
        """Say why the search fell short."""
        search = self._search
        theory = search.prediction
        if error := search.barred_by:
            if theory is None:
                return message_of(error)
            way = "higher" if search.too_slow else "lower"
            return joined([f"At a {way} one it declines:", message_of(error)])
        if theory and theory.barrier < 3:
            return Message(
                "So short a time leaves too low a barrier for it{advice}.",
                advice=Wording("; pass a longer interval"),
            )
        return "The search did not converge."

    def blame(self) -> list[str]:
        """Say which channel types pay the barrier."""
        theory = self._search.prediction
        if theory is None:
            return []
        shares = theory.shares
        first, *others = sorted(shares, key=lambda name: -shares[name])
        counts = self._cell.counts
        pays = f"Its {counts[first]:,} channels pay" if first in counts else "That background pays"
        parts = [
            f"To blame: {first}. {pays} {percent(shares[first])} of a barrier of "
            f"{theory.barrier:.1f}",
            *(f"{name}, {percent(shares[name])}" for name in others[:_NAMED]),
        ]
        if unnamed := others[_NAMED:]:
            parts.append(f"the rest, {percent(sum(shares[name] for name in unnamed))}")
        leak = " The leak is taken to be noiseless." if self._cell.g_leak else ""
        return [f"{'; '.join(parts)}.{leak}"]

    def i_app(self) -> str:
        """Write the cell's own current."""
        return self._amps(self._cell.i_app, self._cell.i_app)

    def own_current(self, outcome: Prediction | Exception | str) -> str:
        """Say what the cell does as it was given: a prediction, an error, or an obstacle."""
        head = f"At its own current, {self.i_app()},"
        if isinstance(outcome, str):
            return f"{head} it {outcome}."
        if isinstance(outcome, Prediction):
            return joined([f"{head} it fires {_wait(outcome.mean)}.", *caveats_of(outcome)])
        quoted = self._search.barred_by
        if quoted and quoted.args == outcome.args:
            return f"{head} the theory declines too."
        return joined([f"{head} the theory declines:", message_of(outcome)])

    # The simulation

    def failed(self, error: Exception) -> str:
        """Say that the simulation was refused."""
        return joined([f"{self._simulation_at()} it has no answer.", message_of(error)])

    def check(self, check: Check) -> list[str]:
        """Say what the simulation found."""
        time, caveats = check.waited
        subject = f"{self._simulation_at()} {self._simulated(check)}"
        method = [_shortcut(check.shortcut)] if check.shortcut else []
        if not check.estimated:
            return [*method, joined([subject, f"{_seen(check)}.", _cure(check)])]
        lines = [_caveat(caveat) for caveat in caveats]
        result = f"{subject} fires {_wait(time.mean)}"
        full_size = check.at_full_size()
        if not (full_size and check.theory and check.there):
            return [*lines, f"{result} ± {check.error:.0%}, with no theory to compare."]

        ratio, doubt = full_size
        if check.bursty:
            lines.append(_bursts(check.trains, ratio * check.theory.mean, doubt))
        measured = time.mean / check.there.mean
        result += f". That is {measured:.2f} ± {measured * check.error:.2f} times the theory's wait"
        if check.on_copy:
            low, high = (ratio * math.exp(z * doubt) for z in (-1.96, 1.96))
            result += (
                f". Extrapolated to full size it is {ratio:.2f} times (95% interval {low:.2f} to "
                f"{high:.2f}): {_wait(ratio * check.theory.mean)}."
            )
        else:
            result += ", measured at full size."
        if abs(math.log(ratio)) > 2 * doubt:
            result += self._correction(check.theory.barrier - math.log(ratio))
        return [*lines, *method, result]

    def _simulation_at(self) -> str:
        search = self._search
        return f"Simulation: at {self._amps(search.checked_current, search.nearest or 1)}"

    def _simulated(self, check: Check) -> str:
        if not (check.on_copy and check.there):
            return "it"
        share = number(100 * check.there.area / self._cell.area)
        parts = "channels and synapses" if self._cell.backgrounds else "channels"
        return f"a copy with {share}% of the {parts}, and a barrier of {check.there.barrier:.1f},"

    def _correction(self, barrier: float) -> str:
        """Say how far the current must move, for the theory to have this barrier."""
        nearest = self._search.nearest
        if not (self._search.interval and nearest):
            return ""
        shift = self._curve.aim(nearest, barrier) - nearest
        way = "lower" if shift > 0 else "higher"
        return f" That would put the current {self._amps(abs(shift))} {way}."

    def _amps(self, current: float, scale: float = 0.0) -> str:
        """Write a current in both units, finely enough to show a difference of `scale`."""
        digits = 2
        if scale:
            ratio = abs(current / scale) if current else 1
            digits = int(np.clip(2 + math.ceil(math.log10(ratio) - 0.5), 3, 8))

        def written(value: float) -> str:
            unsigned_zero = value + 0.0
            text = np.format_float_positional(
                unsigned_zero, digits, unique=False, fractional=False, trim="-"
            )
            return text.replace("-", "−")

        density = f"{written(current)} µA/cm²"
        if not self._in_amperes:
            return density
        size, unit = current_unit(self._cell, current)
        return f"{density} ({written(current / size)} {unit})"


def _caveat(caveat: str) -> str:
    return joined(["Caveat:", caveat])


def _shortcut(shortcut: Shortcut) -> str:
    return (
        f"To save time, the wait is simulated in steps of {shortcut.step:g} ms, without the noise "
        f"of {', '.join(shortcut.quiet)}. By the theory, that lengthens it by "
        f"{percent(math.expm1(shortcut.bias))}."
    )


def _wait(mean: float) -> str:
    return f"once in {duration(mean)}" if mean < 1e9 * YEAR else "less than once in a billion years"


def _watched(check: Check) -> float:
    """Return the ms for which trials waited for a spike; 0 if it was splitting that ran."""
    trials = check.waited.time.trials
    return 0.0 if trials is None else float(trials.elapsed.sum())


def _cure(check: Check) -> str:
    """Say what would give an estimate."""
    watched = _watched(check)
    if watched and check.there and watched < _HOPELESS * check.there.mean:
        return "That is too rare to wait for. The theory is easier to check at a higher current."
    return Message(
        "{Give} a larger {budget}{unit}.",
        budget=Argument("budget", ""),
        unit=Wording(", in seconds"),
    )


def _seen(check: Check) -> str:
    """Say what a simulation that gave no estimate did see."""
    time = check.waited.time
    watched = _watched(check)
    if not watched:
        return "gave no estimate in the time allowed"
    seen = f"fired {'once' if time.mean > 0 else 'no spike'} in {duration(watched)}"
    if check.there:
        seen += f", where the theory expects {number(watched / check.there.mean)}"
    return seen


def _bursts(trains: Trains | None, wait: float, doubt: float) -> str:
    head = f"Escapes and spikes: from rest, {number(SECOND / wait)} escapes a second."
    if trains is None:
        return f"{head} Too few could be followed to count their spikes."
    head += f" Of {len(trains.spikes)} simulated,"
    if not trains.mostly_ended:
        least, most = map(number, trains.bounds(wait))
        return (
            f"{head} {(1 - trains.ended).sum():.0f} were still firing after "
            f"{duration(max(trains.lengths))}. In the long run, between {least} and {most} spikes "
            "a second."
        )
    rate, error = trains.rate(wait, doubt)
    return (
        f"{head} {(trains.spikes > 1).sum()} fired again before they had settled. In the long run, "
        f"{number(rate)} spikes a second, ± {error:.0%}."
    )
