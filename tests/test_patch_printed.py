"""A neuron goes in as it is printed, and its results come out as a table."""

import json
import math
import pickle
import subprocess
import sys
from functools import partial

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.interpolate import interp1d
from scipy.special import expit, exprel

import mlnoise as ml
from mlnoise import patch, plots
from mlnoise.patch import Channel, Gate, Patch
from mlnoise.patch import hodgkin_huxley as hh

pytestmark = pytest.mark.filterwarnings("error")

HH = hh(400.0)


def retyped(change, cell=HH):
    """Give each gate by ``change(gate, steady_state, time_constant)``."""

    def gate(g):
        def tau(v):
            return 1 / (g.opening(v) + g.closing(v))

        return Gate.from_steady_state(*change(g, lambda v: g.opening(v) * tau(v), tau), g.count)

    return cell.replace(channels=[c.replace(gates=list(map(gate, c.gates))) for c in cell.channels])


def connor_stevens():
    def lin(y):
        return 1 / exprel(-y)

    m = Gate(lambda v: 3.8 * lin((v + 29.7) / 10), lambda v: 15.2 * np.exp(-0.0556 * (v + 54.7)), 3)
    h = Gate(lambda v: 0.266 * np.exp(-(v + 48) / 20), lambda v: 3.8 * expit((v + 18) / 10))
    n = Gate(lambda v: 0.2 * lin((v + 45.7) / 10), lambda v: 0.25 * np.exp(-(v + 55.7) / 80), 4)
    a = Gate.from_steady_state(
        lambda v: np.cbrt(0.0761 * np.exp(0.0314 * (v + 94.22)) * expit(-0.0346 * (v + 1.17))),
        lambda v: 0.3632 + 1.158 * expit(-0.0497 * (v + 55.96)),
        count=3,
    )
    b = Gate.from_steady_state(
        lambda v: expit(-0.0688 * (v + 53.3)) ** 4,
        lambda v: 1.24 + 2.678 * expit(-0.0624 * (v + 50)),
    )
    currents = ("na", [m, h], 120, 55), ("k", [n], 20, -72), ("a", [a, b], 47.7, -75)
    return Patch([Channel.from_gates(*c, unitary=20) for c in currents], 100, 1, 0.3, -17)


def test_a_gate_by_its_steady_state_is_the_gate_by_its_rates():
    v = np.linspace(-100, 50, 7)
    rates = retyped(lambda _, steady, tau: (steady, tau))._kinetics.rates(v)
    assert rates == pytest.approx(HH._kinetics.rates(v), rel=1e-9)


def test_unitary_and_density_keep_the_conductance():
    k = Channel.from_gates("k", HH.channel("k").gates, 36, -77, unitary=20)
    assert k == HH.channel("k")
    assert k.replace(conductance=18).unitary == HH.channel("k").replace(conductance=18).unitary * 2
    smaller = HH.with_channel("k", unitary=10.0)
    assert (smaller.counts["k"], smaller.rest) == (2 * HH.counts["k"], HH.rest)
    assert smaller.with_channel("k", density=18) == HH


def test_speed_is_a_q10():
    warm = HH.with_channel("na", speed=3.0).with_channel("k", speed=3.0)
    truth = hh(400.0, temperature=16.3)
    assert patch.predict(warm).mean == pytest.approx(patch.predict(truth).mean, rel=1e-3)
    for method in ("exact", "leap", "deterministic"):
        a, b = (patch.simulate(c, 8, 1, 1, method, ([0], [20])) for c in (warm, truth))
        assert a.spikes == pytest.approx(b.spikes, abs=1e-6 if method[0] == "d" else 0.3)


@given(st.floats(0, 0.99))
def test_a_block_takes_channels_away_and_keeps_their_size(fraction):
    na = HH.block("na", fraction).channel("na")
    assert (na.conductance, na.unitary) == pytest.approx((120 * (1 - fraction), 20))


@pytest.mark.parametrize("size", [{"unitary": 20}, {"density": 1.0}])
def test_a_conductance_of_zero_changes_nothing(size):
    none = Channel.from_gates("none", [Gate.from_steady_state(0.3, 4.0)], 0, -70, **size)
    cell = HH.replace(channels=[none, *HH.channels])
    theory = patch.predict(cell)
    assert theory.mean == pytest.approx(patch.predict(HH).mean, rel=1e-3)
    assert theory.shares["none"] == pytest.approx(0, abs=1e-12)
    assert set(theory.path.open) == set(cell.counts)
    for method in ("exact", "leap", "deterministic"):
        run = patch.simulate(cell, 5, method=method, current=([0], [20]))
        assert run.spikes == pytest.approx([1.27], abs=0.2)
        assert run.open["none"].mean() == pytest.approx(0.3 * bool(none.density), abs=0.1)


def test_splitting_takes_a_channel_that_is_absent():
    none = Channel.from_gates("none", [Gate(1.0, 1.0)], 0, -70, unitary=20)
    cell = patch.from_model(ml.MorrisLecar(na_channels=20, k_channels=20))
    both = cell.replace(channels=[none, *cell.channels])
    time = patch.mean_firing_time(both, rtol=0.2, method="splitting")
    assert abs(time.mean - patch.predict(cell).mean) < 4 * time.stderr + 0.15 * time.mean


def test_a_whole_block_leaves_a_passive_membrane():
    cell = HH.block("na", 1).block("k", 1)
    assert cell.counts == {"na": 0, "k": 0}
    for method in ("exact", "leap", "deterministic"):
        run = patch.simulate(cell, 5, 5, method=method, start=-70.0)
        assert run.v[-1] == pytest.approx(-54.4 - 15.6 * math.exp(-1.5))
    with pytest.raises(patch.NoAnswer, match="No state of the channels"):
        patch.predict(cell)


def test_nanosiemens_picofarads_and_picoamps_go_in_at_100_square_microns():
    # 400 µm² of Hodgkin-Huxley has 4 pF, 480 nS of Na, and takes 8 pA at 2 µA/cm².
    channels = [c.replace(conductance=4 * c.conductance, unitary=20) for c in HH.channels]
    cell, truth = Patch(channels, 100, 4.0, 1.2, -54.4, 8.0), HH.replace(i_app=2)
    assert cell.counts == truth.counts
    assert patch.predict(cell).mean == pytest.approx(patch.predict(truth).mean, rel=1e-3)


def test_a_steady_state_just_past_one_is_clipped():
    with pytest.warns(UserWarning, match=r"'a': the steady state of gate 1 reaches 1.01.* clipped"):
        cell = connor_stevens()
    run = patch.simulate(
        cell.with_channel("a", unitary=10), 100, 100, 0, "deterministic", ([0], [12])
    )
    assert run.spikes == pytest.approx([21.79, 38.48, 55.16, 71.85, 88.53], abs=0.01)
    assert patch.predict(cell.replace(i_app=6.5, area=2000)).prefactor_error < 1
    with pytest.raises(ValueError, match=r"steady state of gate 1 reaches 1.2 .*too far"):
        Channel.from_gates("c", [Gate.from_steady_state(1.2, 1.0)], 1, 0, 1)


def test_rates_by_linear_interpolation_have_a_prediction():
    mv = np.arange(-150.0, 151)
    cell = retyped(lambda _, *both: [partial(np.interp, xp=mv, fp=f(mv)) for f in both])
    theory = patch.predict(cell)
    assert abs(theory.mean - 13_400) < 150 < theory.mean_error < 0.1 * theory.mean


@pytest.mark.parametrize("edge", [-80.0, -60.0])
def test_a_time_constant_with_a_branch_is_the_limit_of_a_steep_one(edge):
    def branched(step):
        def change(gate, steady, tau):
            return steady, lambda v: tau(v) * (1 + (gate.name == "h") * step(edge - v))

        return patch.predict(retyped(change))

    jump, steep = branched(lambda x: np.where(x > 0, 1.0, 0.0)), branched(lambda x: expit(4 * x))
    assert abs(jump.mean - steep.mean) < jump.mean_error + steep.mean_error < 0.1 * jump.mean
    assert (jump.mean == pytest.approx(14_057, rel=1e-3)) == (edge == -80)


@pytest.mark.parametrize("edge", [-62.0, -58.0])
def test_a_rate_that_is_zero_at_rest_is_the_limit_of_a_small_one(edge):
    def inactivating(trickle):  # as the Ca channel of a cerebellar granule cell does
        h = Gate(0.03, lambda v: trickle + 0.002 * np.maximum(v - edge, 0))
        k = HH.channel("k")
        return patch.predict(HH.with_channel("k", gates=[*k.gates, h]))

    zero, small = inactivating(0.0), inactivating(1e-6)
    assert abs(zero.mean - small.mean) < zero.mean_error + small.mean_error < 0.1 * zero.mean


def test_the_spline_of_a_step_stays_between_its_levels():
    gate = Gate(lambda v: np.where(v > -50, 1.0, 0.0), 1.0)
    k = Patch([Channel.from_gates("c", [gate], 1, 0, 1)], 100)._kinetics
    rates = k.rates(np.linspace(-51, -49, 5001))[:, 0]
    assert (rates.min(), rates.max()) == pytest.approx((0, 1), abs=1e-6)


def scaled(conductance=1.0, voltage=1.0, rate=1.0, c_m=1.0, **size):
    def gate(g):
        rates = (lambda v, f=f: rate * f(v / voltage) for f in (g.opening, g.closing))
        return Gate(*rates, g.count)

    channels = [
        Channel.from_gates(
            c.name, list(map(gate, c.gates)), c.conductance * conductance, c.reversal * voltage,
            **(size or {"density": c.density}),
        )
        for c in HH.channels
    ]  # fmt: skip
    return Patch(channels, 1000, c_m, 0.3 * conductance, -54.4 * voltage)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: scaled(conductance=1e-3), "0.02 pS.*S/cm²"),
        (lambda: scaled(conductance=1e-3, unitary=20), "too slow to spike.*S/cm²"),
        (lambda: HH.with_channel("k", conductance=0.036), "'k'.*S/cm²"),
        (lambda: scaled(rate=1e3), "as if time were in seconds"),
        (lambda: HH.with_channel("na", unitary=0.02), "as if that were in nS"),
        (lambda: HH.with_channel("k", reversal=84), "minus sign"),
        (lambda: scaled(c_m=0.01), "F/m²"),
        (lambda: Patch([HH.channel("k").replace(reversal=-0.077)], 9, 1, 0.3, -0.054), "in volts"),
        (lambda: Channel.from_gates("c", [Gate(lambda v: expit(v / 0.03), 1)], 1, 0, 1), "volts"),
    ],
)
def test_a_slip_of_units_is_named_once(make, words):
    with pytest.warns(UserWarning, match=words) as caught:
        made = make()
    assert caught[0].filename == __file__
    made.replace()


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: Gate(lambda v: 4e3 * np.exp(-(v + 0.065) / 0.018), 1), "as if it took volts"),
        (lambda: Gate(lambda v: 1 / (1 + math.exp(-(v + 40) / 0.1)), 1), r"v_range=\(-110, 149\)"),
        (lambda: Gate(interp1d([-100, 50], [1, 2]), 1), r"v_range=\(-100, 49\)"),
        (lambda: Gate.from_steady_state(0.5, 0), "time_constant=0"),
        (lambda: Gate.from_steady_state(0.5, lambda v: 0 * v), "of 0 ms at -65 mV.*Gate.instant"),
        (lambda: Gate.from_steady_state("a", 1), "steady_state='a'"),
        (lambda: HH.with_channel("k", density=1, unitary=2), "pass one of them"),
        (lambda: HH.with_channel("k", speed=0), "speed=0"),
        (lambda: HH.block("k", 90), "fraction=90.* 0 to 1"),
    ],
)
def test_bad_input_names_the_cure(make, words):
    with pytest.raises((ValueError, TypeError), match=words):
        Channel.from_gates("c", [make()], 1, 0, 1)


def test_a_cell_of_lambdas_pickles_and_works_in_a_fresh_process():
    cell = retyped(lambda _, steady, tau: (steady, tau), hh(200.0))
    again = pickle.loads(pickle.dumps(cell))
    assert again == cell and hash(again) == hash(cell)
    assert again != cell.with_channel("k", gates=[Gate(0.1, 0.2, 4)])
    with pytest.raises(ValueError, match="could not be pickled"):
        again.with_channel("k", v_range=(-200, 200))
    work = (
        "[patch.predict(c := cell.with_channel('k', unitary=10, speed=1.1)).mean, "
        "patch.simulate(c, 5).v[-1], float(c.channel('k').gates[0].opening(-50.0))]"
    )
    code = f"import sys, pickle; from mlnoise import patch; cell = pickle.load(sys.stdin.buffer)\nprint(*{work})"  # noqa: E501
    printed = subprocess.check_output([sys.executable, "-c", code], input=pickle.dumps(cell))
    assert list(map(float, printed.split())) == pytest.approx(eval(work), rel=1e-9)


def test_summaries_are_flat_rows_and_every_result_prints_briefly():
    cell, model = (
        patch.morris_lecar("hopf", 3.0, 60.0, tau_ca=0.3),
        ml.MorrisLecar().with_noise(0.4),
    )
    with pytest.warns(RuntimeWarning, match="barrier is only"):
        theory = patch.predict(cell, -5.0)
    time = patch.mean_firing_time(cell, -5.0, 0.2, seed=7, history=2.0)
    report = plots.report(cell, -5.0, interval=1000, budget=0, seed=7)
    for result in theory, time, time.trials, patch.first_passage(cell, -5, 9, 7), report:
        row = result.to_dict()
        assert {type(value) for value in row.values()} <= {int, float, str, bool}
        assert (row["area"], row["i_app"], row["threshold"], row.get("seed", 7)) == (3, 60, -5, 7)
    assert theory.to_dict()["share_k"] == theory.shares["k"]
    assert "barrier is only" in theory.to_dict()["caveats"]
    assert json.loads(json.dumps(time.to_dict()))["stderr"] == time.stderr
    letters = ml.mean_firing_time(model, rtol=0.2, seed=None, history=2.0)
    assert letters.to_dict()["seed"] == "None"
    results = [
        time, time.trials, time.paths, patch.simulate(cell, 50, occupancy=True), theory.path,
        letters, letters.paths, ml.simulate(model, 500), ml.stationary_histogram(model, 1e3),
        ml.phase_plane.orbit(model, 0.5, 0.1, 100.0, 1.0), ml.wkb.barrier(model),
    ]  # fmt: skip
    assert max(len(repr(result)) for result in results) < 250


def test_a_run_is_drawn_in_one_call():
    run = patch.simulate(hh(i_app=10), 40)
    voltage, fractions = plots.trace(run).axes
    assert voltage.lines[1].get_xdata() == pytest.approx(run.spikes)
    assert [line.get_label() for line in fractions.lines] == ["na", "k"]
