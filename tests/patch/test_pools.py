"""Pools of ions, against equations that are written out here, and each method against another."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats
from scipy.integrate import solve_ivp

from mlnoise import patch, plots
from mlnoise.patch import GHK, Channel, Gate, Nernst, Patch, _surface
from mlnoise.patch._patch import equations_of
from mlnoise.patch._theory._family import Family
from mlnoise.patch._theory._hamiltonian import Hamiltonian
from mlnoise.patch._theory._linear import DERIVATIVE, Linearised
from mlnoise.patch._theory._orbit import LEFT, WEIGHTS
from tests.patch.cells import CALCIUM_CELLS, POOL, binding, calcium_cell, cav_open, damper

F, R = 96485.33212, 8.314462618
SLOPE = 1000 * R * (273.15 + 20) / (2 * F)  # mV, at 20 °C
CHECKED = "ignore:.*(Langevin|langevin|barrier is only|Too few)"


def calcium_current(kind, v, c):
    """Inward, in µA/cm², with every channel open."""
    if kind == "ghk":  # from the permeability that the slope of 0.2 mS/cm² stands for
        y, permeability = v / SLOPE, 0.2 / GHK(2.0, 20.0).conductance(1.0)
        return -permeability * 2 * F * y * (c - 2.0 * np.exp(-y)) / (1 - np.exp(-y))
    return 0.2 * (120 - v if kind == "ohmic" else damper(v, c) * (SLOPE * np.log(2 / c) - v))


def written_out(kind, i_app, start, t, clamped=False):
    """Solve for V, m, h, n, the Ca gate, the open KCa fraction and c, with no tables."""
    gates = [g for channel in patch.hodgkin_huxley().channels for g in channel.gates]

    def flow(_, y):
        v, m, h, n, s, z, c = y
        pairs = zip(gates, y[1:4], strict=True)
        inward = s * calcium_current(kind, v, c)
        total = 120 * m**3 * h * (50 - v) + (36 * n**4 + 0.5 * z) * (-77 - v) + 0.3 * (-54.4 - v)
        return [
            0 if clamped else i_app + total + inward,
            *(g.opening.function(v) * (1 - x) - g.closing.function(v) * x for g, x in pairs),
            (cav_open(v) - s) / 2,
            binding(v, c) * (1 - z) - 0.5 * z,
            inward * 1e-2 / (2 * F * 5e-6) / 1000 - (c - 1e-4) / 20,
        ]  # fmt: skip

    v, settled, c = start
    y = [v, *(g.opening(settled) / (g.opening(settled) + g.closing(settled)) for g in gates)]
    y += [cav_open(settled), binding(settled, c) / (binding(settled, c) + 0.5), c]
    return solve_ivp(flow, t[[0, -1]], y, "LSODA", t, rtol=1e-9, atol=1e-13).y


@pytest.mark.parametrize("kind", CALCIUM_CELLS)
def test_the_mean_field_solves_the_equations_from_the_stated_start(kind):
    run = patch.simulate(CALCIUM_CELLS[kind](i_app=25.0), 40, method="deterministic", start=-65.0)
    v, *_, s, z, c = written_out(kind, 25.0, (-65.0, -65.0, 3e-4), run.t)
    assert len(run.spikes) > 1
    assert run.v == pytest.approx(v, abs=0.02)
    assert run.concentration["ca"] == pytest.approx(c, rel=1e-4)
    assert run.open["kca"] == pytest.approx(z, rel=1e-3)
    assert run.open["cav"] == pytest.approx(s * (damper(v, c) if kind == "nernst" else 1), rel=2e-3)


@pytest.mark.parametrize("kind", CALCIUM_CELLS)
def test_rest_is_where_the_equations_settle_and_is_lost_at_onset(kind):
    cell = CALCIUM_CELLS[kind]()
    v, *_, c = written_out(kind, 0.0, (-65.0, -65.0, 3e-4), np.array([0, 600.0]))[:, -1]
    assert cell.rest == pytest.approx(v, abs=1e-4)
    assert cell.fixed_points[0].concentration == {"ca": pytest.approx(c, rel=1e-5)}
    assert np.ptp(patch.simulate(cell, 50, method="deterministic").v) < 1e-4
    near = [cell.replace(i_app=cell.onset + side).fixed_points[0].stable for side in (-0.01, 0.01)]
    assert near == [True, False]


@pytest.mark.parametrize("kind", CALCIUM_CELLS)
def test_derivatives_match_differences(kind):
    cell, random = CALCIUM_CELLS[kind](), np.random.default_rng(0)
    h = Hamiltonian(cell, True)
    size = np.concatenate([[5.0], 0.3 * h.resting[h.kept], [0.1], 0.3 * h.density])
    y = size * random.uniform(-1, 1, len(size))
    state = np.append(h.rest + y[0], h.occupancy(y))
    for f, slope, at, scale in (
        (lambda y: h.derivatives(y)[0], h.hessian(y), y, size),
        (
            lambda s: equations_of(cell).flow(s),
            equations_of(cell).jacobian(state),
            state,
            abs(state),
        ),
    ):
        found = np.transpose([(f(at + d) - f(at - d)) / 2e-5 for d in np.diag(1e-5 * scale)])
        rows = abs(slope * scale).max(axis=1, keepdims=True)
        assert found / rows == pytest.approx(slope * scale / rows, abs=1e-6)


@pytest.mark.filterwarnings(CHECKED)
@pytest.mark.parametrize("method", ["exact", "leap", "langevin"])
@pytest.mark.parametrize("kind", CALCIUM_CELLS)
def test_the_error_of_a_step_is_of_second_order(kind, method):
    cell = CALCIUM_CELLS[kind](area=1e11)
    if method == "exact":  # one channel type jumps, to no effect
        quiet = [c.replace(noisy=False) for c in cell.channels]
        idle = Channel("idle", {(0, 1): 1.0, (1, 0): 1.0}, [1], 0.0, 0.0, density=1.0)
        cell = cell.replace(channels=[*quiet, idle], area=100.0)
    options = {"current": ([0], [25.0]), "duration": 30}
    true = patch.simulate(cell, method="deterministic", **options)
    runs = [patch.simulate(cell, method=method, step=h, **options) for h in (0.04, 0.02, 0.01)]
    errors = [run.spikes[1] - true.spikes[1] for run in runs]
    coarse, fine = np.diff(errors)  # which leaves out the tables' own error
    assert coarse / fine == pytest.approx(4, rel=0.15)
    assert abs(errors[-1]) < 0.002
    assert runs[2].concentration["ca"][-1] == pytest.approx(true.concentration["ca"][-1], rel=2e-3)


@pytest.mark.filterwarnings(CHECKED)
def test_the_simulators_agree_on_the_wait_for_a_spike():
    cell = CALCIUM_CELLS["nernst"](area=60.0)
    exact = patch.first_passage(cell, trials=300, seed=0)
    others = (patch.first_passage(cell, 0.0, 1000, 1, method=m) for m in ("leap", "langevin"))
    for other in others:
        assert abs(other.mean - exact.mean) < 4 * np.hypot(other.stderr, exact.stderr)


def only_calcium_noise(kind, **options):
    cell = CALCIUM_CELLS[kind](**options)
    return cell.with_channel("na", noisy=False).with_channel("k", noisy=False)


@pytest.mark.filterwarnings(CHECKED)
@pytest.mark.parametrize("method", ["exact", "leap", "langevin"])
def test_the_noise_at_rest_is_the_theorys(method):
    cell = only_calcium_noise("ghk", area=3000.0)
    noise = patch.voltage_noise(cell)
    assert min(noise.shares["cav"], noise.shares["kca"]) > 0.1
    v = patch.simulate(cell, 12_100, dt=1, method=method).v[101:]
    squares = ((v - cell.rest) ** 2).reshape(40, -1).mean(axis=1)
    assert abs(squares.mean() - noise.sd**2) < 4 * stats.sem(squares)


@pytest.mark.parametrize(("kind", "noise"), [("nernst", "all"), ("ghk", "calcium")])
def test_the_theory_agrees_with_splitting(kind, noise):
    cell = CALCIUM_CELLS[kind]() if noise == "all" else only_calcium_noise(kind, i_app=4.0)
    theory = patch.predict(cell.replace(area=1e5))
    theory = theory.at(theory.area * 7 / theory.barrier)
    found = patch.mean_firing_time(
        cell.replace(area=theory.area), rtol=0.15, method="splitting", simulator="leap"
    )
    # The theory's own error is of the order of one over the barrier.
    assert abs(np.log(theory.mean / found.mean)) < 4 * found.stderr / found.mean + 1 / 7
    assert theory.path.concentration["ca"].shape == theory.path.t.shape


@pytest.mark.parametrize("kind", CALCIUM_CELLS)
def test_a_clamp_follows_the_equations_on_average(kind):
    cell = CALCIUM_CELLS[kind](area=2000.0)
    sweeps = patch.clamp(cell, 10, voltage=([0], [-10.0]), trials=60, dt=0.5)
    start = -10.0, cell.rest, cell.fixed_points[0].concentration["ca"]
    *_, s, z, c = written_out(kind, 0.0, start, sweeps.t, clamped=True)
    picoamps = -s * calcium_current(kind, -10.0, c) * 20
    for found, true in (
        (sweeps.open["kca"], z), (sweeps.concentration["ca"], c), (sweeps.current["cav"], picoamps)
    ):  # fmt: skip
        assert (abs(found.mean(axis=0) - true) < 4.5 * stats.sem(found) + 3e-3 * abs(true))[
            4:
        ].all()


@pytest.mark.parametrize("method", ["exact", "leap", "langevin", "deterministic"])
@pytest.mark.filterwarnings(CHECKED)
def test_a_run_depends_on_neither_its_samples_nor_a_pickle_and_goes_on(method):
    cell = CALCIUM_CELLS["ghk"](i_app=25.0)
    run = patch.simulate(cell, 20, method=method)
    again = patch.simulate(pickle.loads(pickle.dumps(cell)), 20, dt=1.0, method=method)
    assert again.concentration["ca"] == pytest.approx(run.concentration["ca"][::10], rel=1e-6)
    more = patch.simulate(cell, 5, method="leap", start=pickle.loads(pickle.dumps(run)))
    assert more.concentration["ca"][0] == pytest.approx(run.concentration["ca"][-1], rel=1e-9)


def test_trials_and_paths_carry_the_pool():
    cell, pulse = CALCIUM_CELLS["nernst"](), ([0, 1], [30, 0])
    response = patch.respond(cell, 10, pulse, trials=20, start=-65.0)
    run = patch.simulate(cell, 10, method="leap", seed=0, current=pulse, start=-65.0)
    assert response.spikes[0] == pytest.approx(run.spikes)
    assert plots.trace(run).axes[-1].get_ylabel() == "ca (µM)"
    assert run.concentration["ca"][0] == pytest.approx(3e-4)
    paths = patch.first_passage(cell, trials=20, method="leap", history=60.0, start=-65.0).paths
    known = np.isfinite(paths.v)
    assert (np.isfinite(paths.concentration["ca"]) == known).all()
    whole = np.flatnonzero(~known[:, 0])  # the paths that are kept from their start
    first = paths.concentration["ca"][whole, known[whole].argmax(axis=1)]
    assert len(whole) and first == pytest.approx(3e-4, rel=0.1)


def test_two_pools_each_keep_to_their_own_channels():
    one = CALCIUM_CELLS["nernst"](i_app=25.0)
    cav, kca = one.channels[2:]
    halves = [c.replace(conductance=c.conductance / 2) for c in (cav, kca)]
    twins = [c.replace(name=c.name + "2", pool="other") for c in halves]
    pools = [replace(POOL, depth=2.5), replace(POOL, depth=2.5, name="other", channels=["cav2"])]
    two = one.replace(channels=[*one.channels[:2], *halves, *twins], pools=pools)
    assert two.rest == pytest.approx(one.rest, abs=1e-6)
    assert patch.voltage_noise(two.replace(i_app=0, area=1e4)).sd > 0
    whole, split = (patch.simulate(c, 30, method="deterministic", start=-65.0) for c in (one, two))
    assert split.concentration["other"] == pytest.approx(whole.concentration["ca"], rel=1e-4)
    big = two.replace(area=1e11)
    assert patch.simulate(big, 30, method="leap", start=-65.0, step=0.005).spikes == pytest.approx(
        whole.spikes, abs=0.02
    )


def test_an_instant_gate_may_read_a_pool_and_take_one_value_at_a_time():
    gate = Gate.instant(lambda v, c: 1 / (1 + float(c) / 2e-3))
    cell = CALCIUM_CELLS["nernst"]()
    other = cell.with_channel("cav", scaling=None, gates=[*cell.channel("cav").gates, gate])
    assert other.rest == pytest.approx(cell.rest, abs=1e-8)


@pytest.mark.filterwarnings(CHECKED)
@pytest.mark.parametrize("method", ["exact", "leap", "langevin", "deterministic"])
@pytest.mark.parametrize("gain", [-1e-4, 1e6])
def test_a_pool_that_leaves_its_tables_is_an_error(method, gain):
    cell = calcium_cell().replace(pools=[replace(POOL, depth=None, gain=gain)])
    with pytest.raises(ValueError, match="pool 'ca' leaves the range from 0 to 1e"):
        patch.simulate(cell, 50, method=method, current=([0], [40.0]))


def gated(rate, **options):
    return Channel.from_gates("x", [Gate(rate, 1.0)], 1.0, 0.0, unitary=10, **options)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: gated(binding), "depends on a concentration, but pool=None"),
        (lambda: gated(lambda v, c: np.exp(c), pool="ca"), "is inf at .* mM"),
        (lambda: gated(lambda v, c: 1 - c, pool="ca"), "not negative"),
        (lambda: Patch([gated(binding, pool="cal")], 10), "pool='cal', but the patch's pools"),
        (lambda: patch.hodgkin_huxley().replace(pools=[POOL]), "channel='cav' is unknown"),
        (lambda: calcium_cell().replace(pools=[POOL, POOL]), "a name of its own"),
        (lambda: calcium_cell().replace(pools=POOL), "not a list of Pools"),
        (lambda: replace(POOL, gain=1.0), "pass one of them"),
        (lambda: replace(POOL, time_constant=0), "time_constant=0 is not positive"),
        (lambda: replace(POOL, initial=-1), "initial=-1 is out of range"),
        (lambda: Nernst(2.0, 310.0), "temperature=310.0 is out of range"),
    ],
)
def test_mistakes_are_named(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make()


def test_a_kink_and_an_idle_pool_draw_warnings():
    with pytest.warns(UserWarning, match="tabulated only to"):
        gated(lambda v, c: np.minimum(c / 2e-3, 1) ** 2, pool="ca")
    with pytest.warns(UserWarning, match="pool='ca' has no effect"):
        gated(np.exp(1), pool="ca")


def test_blocking_the_calcium_channel_leaves_the_pool_at_its_baseline():
    cell = calcium_cell(area=500.0).block("cav", 1.0)
    path = patch.predict(cell).path
    assert path.concentration["ca"] == pytest.approx(1e-4)
    assert list(path.occupancy) == list(cell.counts)


@pytest.mark.parametrize("pools", [False, True])
def test_the_linearised_equations_are_solved(pools):
    h = Hamiltonian(CALCIUM_CELLS["nernst"]() if pools else patch.hodgkin_huxley(), True)
    orbit = next(o for o in Family(h) if o.steepness < 1).replace(leak=0.3)
    hessian, d = h.hessian(orbit.y), h.size
    wanted = orbit.scale[:, None] * np.random.default_rng(0).normal(size=orbit.y.shape)
    x, p = wanted[..., :d], wanted[..., d:]
    right = -(orbit.steps[:, None] * WEIGHTS)[..., None] * (hessian @ wanted[..., None])[..., 0]
    right[..., :d] += DERIVATIVE.T @ p
    right[:-1, -1, :d] -= orbit.handed * (LEFT @ p[1:])
    before = np.vstack([h.covariance @ (LEFT @ p[0]), x[:-1, -1]])
    right[..., d:] += DERIVATIVE @ x - LEFT[:, None] * before[:, None]
    found = Linearised(orbit, hessian).solve(right.mT[..., None].copy())[..., 0].mT
    assert np.abs((found - wanted) / orbit.scale[:, None]).max() < 1e-6


def test_a_concentration_with_a_default_is_still_the_pools():
    def made(rate):
        gate = Gate.from_steady_state(rate, 2.0)
        by_gate = Channel.from_gates("a", [gate], 1.0, -80.0, 1.0, pool="ca", scaling=damper)
        scheme = {("C", "O"): rate, ("O", "C"): 1.0}
        return by_gate, Channel("b", scheme, ["O"], 1.0, -80.0, 1.0, pool="ca", scaling=rate)

    plain = made(lambda v, c: damper(v, c))
    assert made(lambda v, c=1e-4: damper(v, c)) == plain
    assert made(lambda v, cai=1e-4: damper(v, cai)) == plain
    with pytest.warns(UserWarning) as caught:
        made(lambda v, x=1e-4: damper(v, x))
    assert "is not given pool 'ca', since its argument 'x'" in str(caught[0].message)


def test_a_steady_state_that_rounds_to_one_is_no_coarse_table():
    def opening(c):
        return 5e7 * c**4

    gate = Gate.from_steady_state(
        lambda v, c: opening(c) / (opening(c) + 0.01), lambda v, c: 1 / (opening(c) + 0.01)
    )
    (gate,) = Channel.from_gates("sk", [gate], 1.0, -80.0, unitary=10, pool="ca").gates
    assert gate.closing(-60.0, np.array([1e-5, 1e-3, 0.1])) == pytest.approx(0.01, rel=1e-4)


def test_a_surface_between_its_knots_is_the_same_by_filter_and_by_spline():
    surface = gated(binding, pool="ca", v_range=(-60, -40)).gates[0].opening
    v, level = _surface.grid(surface.v_range)
    inside = (v < v[-1]) & (level < level[-1])
    c = _surface.USUAL * np.exp(level + _surface.LEVEL_STEP / 2) - _surface.TRACE
    by_spline = surface(v[inside] + _surface.V_STEP / 2, c[inside])
    np.testing.assert_allclose(surface.midway()[inside], by_spline, rtol=1e-9)
