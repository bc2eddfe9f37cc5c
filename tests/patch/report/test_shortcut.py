"""The longer steps of a report whose cell is too slow, and has too few channels to shrink."""

import math
import re

import pytest
from scipy.special import expit

from mlnoise import patch, plots
from mlnoise.patch._report import _bursts, _effort, _shortcut
from mlnoise.patch._simulation import _steps
from tests.patch.cells import calcium_cell

pytestmark = pytest.mark.filterwarnings("ignore:.*(Too few|barrier is only)")
EFFORT = _effort.Effort(0.1, 0, None, 30.0)


@pytest.fixture(scope="module")
def cell():
    """Six slow channels pay the whole barrier, and fast ones set the step."""
    cell = patch.fast_spiking(2000.0)
    gate = patch.Gate.from_steady_state(lambda v: expit((v + 52) / 5), 5.0)
    persistent = patch.Channel.from_gates("nap", [gate], 0.02, 50.0, density=6 / cell.area)
    cell = cell.replace(channels=[*cell.channels, persistent])
    return cell.replace(i_app=cell.onset - 0.18)


def test_the_wait_is_that_of_the_default_step_with_all_its_noise(cell, monkeypatch):
    monkeypatch.setattr(_effort, "SPEED", 1.0)  # so that the plan is short, and the clock is not
    result = plots.report(cell, interval=None, budget=2000, rtol=0.07)
    said = re.match(r"To save time.* steps of (\S+) ms.* noise of na, k\. ", result.check[-2])
    assert float(said[1]) > 2 * _steps.default(cell, "leap")
    assert result.check[-1].endswith("measured at full size.")
    found = result.simulation
    usual = patch.first_passage(cell, trials=200, seed=1, method="leap")
    assert abs(found.mean - usual.mean) < 4 * math.hypot(found.stderr, usual.stderr)


def test_it_is_not_taken_if_there_is_time_or_a_step_is_given(cell, monkeypatch):
    monkeypatch.setattr(_bursts, "may_burst", lambda *_: False)
    options = {"interval": None, "rtol": 0.5, "budget": 2000}
    assert "To save time" not in str(plots.report(cell, **options))
    monkeypatch.setattr(_effort, "SPEED", 1.0)
    assert "To save time" not in str(plots.report(cell, step=0.05, **options))


def test_the_stated_bias_is_what_the_theory_gives_without_that_noise(cell):
    theory = patch.predict(cell)
    found = _shortcut.shortcut(cell, theory, EFFORT)
    rise = patch.predict(found.cell).barrier - theory.barrier
    assert found.bias == pytest.approx(rise, rel=0.1)


def test_a_step_that_makes_a_noiseless_spike_late_is_halved(cell, monkeypatch):
    theory = patch.predict(cell)
    usual = _steps.for_leaps
    monkeypatch.setattr(_steps, "for_leaps", lambda *a: 16.0 if len(a) == 3 else usual(*a))
    step = _shortcut.shortcut(cell, theory, EFFORT).step
    driven = cell.replace(i_app=2 * cell.onset - cell.i_app)
    true = patch.simulate(driven, 500, method="deterministic", start=cell.rest).spikes[0]

    def error(step):
        return abs(_shortcut._latency(cell, theory, step, 500.0) / true - 1) * theory.barrier

    assert error(step) < 0.06
    assert error(2 * step) > 0.04


@pytest.mark.parametrize("make", [patch.hodgkin_huxley, calcium_cell])
def test_there_is_none_if_the_fastest_channels_matter(make):
    cell = make(area=400.0)
    assert _shortcut.shortcut(cell, patch.predict(cell), EFFORT) is None


def test_a_background_keeps_its_noise(cell):
    noisy = cell.with_background("input", sd=0.05, time_constant=20.0)
    theory = patch.predict(noisy)
    found = _shortcut.shortcut(noisy, theory, EFFORT)
    assert theory.shares["input"] > 0.01
    assert (found.quiet, found.cell.backgrounds) == (["na", "k"], noisy.backgrounds)
