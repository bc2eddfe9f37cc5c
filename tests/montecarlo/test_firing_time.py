"""mean_firing_time against direct simulation, solvable cases and its own error bars."""

import math
import multiprocessing
import signal
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse, stats
from scipy.integrate import solve_ivp

from mlnoise import MorrisLecar, wkb
from mlnoise._sampling import _random, _weighted_ensemble
from mlnoise._sampling._process import columns, words
from mlnoise.montecarlo import (
    _firing,
    _lockstep,
    _slow_sodium,
    _walkers,
    first_passage,
    mean_firing_time,
)
from mlnoise.montecarlo._chain import Chain, neighbours
from mlnoise.montecarlo._importance import Guide
from mlnoise.montecarlo._neuron import Neuron

DEFAULT = MorrisLecar()
NOISY, MIDDLING = DEFAULT.with_noise(0.4), DEFAULT.with_noise(0.2)
TYPE_ONE = MorrisLecar.type_one()


def assert_agrees(result, mean, stderr=0.0):
    assert result.converged
    assert abs(result.mean - mean) < 4 * math.hypot(result.stderr, stderr)


@pytest.mark.parametrize(
    ("epsilon", "method", "mean", "stderr"),
    [
        (0.4, "direct", 744.5, 2.3),
        (0.4, "splitting", 744.5, 2.3),
        (0.2, "direct", 9843, 56),
        (0.2, "splitting", 9843, 56),
        (0.1, "splitting", 1.69e6, 0.04e6),
    ],
)
def test_reference_times(epsilon, method, mean, stderr):
    result = mean_firing_time(DEFAULT.with_noise(epsilon), rtol=0.02, method=method)
    assert_agrees(result, mean, stderr)
    assert result.method == method
    assert result.stderr <= 0.02 * result.mean
    assert result.rate == pytest.approx(1000 / result.mean)


@pytest.mark.parametrize(
    ("model", "threshold"),
    [
        pytest.param(TYPE_ONE, 0.0, id="type I"),
        pytest.param(DEFAULT.replace(na_channels=1, k_channels=1), 0.6, id="one channel"),
        pytest.param(DEFAULT.replace(i_app=0.2), 1.8, id="no stable rest"),
        pytest.param(DEFAULT.replace(na_channels=1, k_channels=5000), 0.3, id="many K"),
        pytest.param(MIDDLING.replace(beta_k=0.002), 0.6, id="slow K"),
        pytest.param(NOISY, 2.3, id="above most spikes"),
        pytest.param(DEFAULT, -0.1, id="just above rest"),
    ],
)
def test_splitting_agrees_with_direct_simulation(model, threshold):
    direct = first_passage(model, threshold, trials=1500, seed=1)
    result = mean_firing_time(model, threshold, rtol=0.04, method="splitting")
    assert_agrees(result, direct.mean, direct.stderr)


@pytest.mark.parametrize("beta_na", [0.05, 0.2, 1.0])
def test_slow_sodium_agrees_with_direct_simulation(beta_na):
    model = MIDDLING.replace(beta_na=beta_na, na_channels=10)
    direct = first_passage(model, 1.0, trials=1500, seed=1)
    result = mean_firing_time(model, 1.0, rtol=0.04, method="splitting")
    assert_agrees(result, direct.mean, direct.stderr)


def test_slow_sodium_at_4e7_ms():
    model = MorrisLecar(
        v_na=3.7, v_k=-0.9, v_leak=-0.36, beta_na=0.1, beta_k=0.04, k_channels=60, na_channels=25
    )
    result = mean_firing_time(model, 1.0)
    assert result.method == "splitting"
    assert_agrees(result, 3.8e7, 0.2e7)  # from 384 direct trials


def test_the_slow_guide_s_solver_against_a_sparse_one(monkeypatch):
    monkeypatch.setattr(_slow_sodium, "_TOLERANCE", 1e-12)
    model = DEFAULT.replace(na_channels=3, k_channels=4, beta_na=0.1)
    guide = _slow_sodium.SlowGuide(model, np.array([0.6]))
    index = np.arange(guide.fired.size).reshape(guide.fired.shape)
    links = np.tile(index.ravel(), 6), neighbours(index).ravel()
    matrix = sparse.diags_array(0.1 + guide.rates.sum(axis=0).ravel())
    matrix = (matrix - sparse.coo_array((guide.rates.ravel(), links))).tocsc()
    expected = sparse.linalg.spsolve(matrix, 0.1 * guide.fired.ravel())
    np.testing.assert_allclose(guide._chance(10.0).ravel(), expected, rtol=1e-6)


@pytest.mark.filterwarnings("ignore:.*these fields are scaled")
def test_a_birth_death_chain_at_1e10_ms():
    # The gates ignore v, and v is fast, so to about 2% firing is m falling from 20 to 1.
    model = DEFAULT.replace(gamma_k=0, kappa_k=0, g_k=1, g_leak=5, g_na=0, kappa_na=-5, i_app=0)
    w = 1.98 / 40
    threshold = (w * model.v_k + 5 * model.v_leak) / (w + 5)
    chance = stats.binom(40, 0.5)
    exact = sum(chance.sf(m - 1) / (chance.pmf(m) * m * model.beta_k) for m in range(2, 21))
    assert exact > 1e10
    assert_agrees(mean_firing_time(model, threshold, rtol=0.06), exact)


def test_a_single_sodium_channel_at_1e10_ms():
    # With one channel that ignores v, the backward equations are two ODEs.
    model = DEFAULT.replace(na_channels=1, k_channels=1, g_k=0, gamma_na=0, kappa_na=-0.9)
    opening, closing = model.na_rates(0.0)
    start, threshold = model.rest[0], 1.7

    def slopes(v, y):  # y: the mean time when closed less that when open; minus that when open
        rising = (1 + closing * y[0]) / model.current(v, 1, 0)
        return (opening * y[0] - 1) / model.current(v, 0, 0) + rising, rising

    span = model.voltage_range[0] + 1e-7, threshold
    y = solve_ivp(slopes, span, [1 / opening, 0], "LSODA", [start, threshold], rtol=1e-9).y
    exact = y[0, 0] + y[1, 1] - y[1, 0]
    assert exact > 1e10
    assert_agrees(mean_firing_time(model, threshold, rtol=0.05), exact)


def test_the_slope_of_log_time_is_the_barrier():
    near, far = (mean_firing_time(DEFAULT.with_noise(e), rtol=0.1) for e in (0.1, 0.025))
    assert far.converged and 1e19 < far.mean < 1e20
    error = math.hypot(near.stderr / near.mean, far.stderr / far.mean) / 30
    slope, barrier = math.log(far.mean / near.mean) / 30, wkb.barrier(DEFAULT).action[-1]
    assert abs(slope - barrier) < 4 * error + math.log(1.25) / 30  # the prefactor may move by 25%


@pytest.mark.parametrize(
    ("model", "method", "truth"), [(NOISY, "auto", 744.5), (MIDDLING, "splitting", 9843)]
)
def test_the_interval_covers_the_truth(model, method, truth):
    results = [
        mean_firing_time(model, 0.6, 0.1, 2 * seed, method=method, workers=1) for seed in range(100)
    ]
    z = np.array([(r.mean - truth) / r.stderr for r in results])
    assert (np.abs(z) < 1.96).sum() >= stats.binom(100, 0.95).ppf(1e-4)
    assert 0.7 < z.std() < 1.3
    assert abs(z.mean()) < 0.5


def test_auto_is_direct_only_where_that_is_cheap():
    cheap = mean_firing_time(NOISY)
    assert cheap.method == "direct"
    assert (
        cheap.mean == cheap.trials.mean == first_passage(NOISY, trials=len(cheap.trials.times)).mean
    )
    rare = mean_firing_time(DEFAULT)
    assert (rare.method, rare.trials, rare.paths) == ("splitting", None, None)
    assert rare.jumps < 7.5e6 / 0.05**2 / 10


def test_a_guess_that_is_far_too_short_does_not_lead_to_direct_simulation(monkeypatch):
    class Hasty(Guide):
        def __init__(self, *arguments):
            super().__init__(*arguments)
            self.log_mean = 0.0

    monkeypatch.setattr(_firing, "guide_for", Hasty)
    assert mean_firing_time(DEFAULT.with_noise(0.08), rtol=0.1).method == "splitting"


def test_a_curved_threshold_with_slow_sodium():
    model, curve = MIDDLING.replace(beta_na=0.2), 0.7 - 3 * np.minimum(np.arange(21) / 20, 0.2)
    walkers = _walkers.create(_walkers.start(model), np.arange(2000))
    Neuron(model, _walkers.start(model), curve).advance(_random.key(5), walkers, 1 << 62)
    result = mean_firing_time(model, lambda w: 0.7 - 3 * np.minimum(w, 0.2))
    assert_agrees(result, walkers["t"].mean(), stats.sem(walkers["t"]))


def test_a_curved_threshold():
    curve = 0.7 - 3 * np.minimum(np.arange(21) / 20, 0.2)  # so that K jumps cross it too
    walkers = _walkers.create(_walkers.start(MIDDLING), np.arange(4000))
    _lockstep.advance(
        MIDDLING._parameters, _random.key(5), walkers, np.full(21, -np.inf), curve, 1 << 62
    )
    result = mean_firing_time(MIDDLING, lambda w: 0.7 - 3 * np.minimum(w, 0.2), 0.02, history=1)
    assert_agrees(result, walkers["t"].mean(), stats.sem(walkers["t"]))
    v, w = result.paths.v, result.paths.w
    beyond = v >= curve[np.rint(20 * w).astype(int)]
    assert beyond[:, -1].all() and not beyond[:, :-1].any()


@pytest.mark.parametrize(
    ("model", "threshold"), [(MIDDLING, 0.6), (NOISY, 0.2)], ids=["late", "early"]
)
def test_weighted_paths_have_the_law_of_direct_paths(model, threshold, monkeypatch):
    options = {"history": 60, "dt": 2.0}
    direct = first_passage(model, threshold, trials=4000, seed=1, **options).paths
    monkeypatch.setattr(Neuron, "steps_per_task", 1 << 17)  # paths span several tasks
    result = mean_firing_time(model, threshold, 0.025, method="splitting", **options)
    paths = result.paths
    np.testing.assert_array_equal(paths.t, direct.t)
    assert paths.weights.sum() == pytest.approx(1)
    assert (paths.v[:, -1] == threshold).all() and not (paths.v[:, :-1] >= threshold).any()
    assert 500 < result.effective_paths < len(paths.weights)
    for feature in (
        lambda p: np.nan_to_num(p.v[:, :-1]),
        lambda p: np.nan_to_num(p.w),
        lambda p: np.nan_to_num(np.diff(p.v)) ** 2,  # a wrong ancestor would show as a leap
        lambda p: np.isnan(p.v[:, 0]),
    ):
        ours, theirs = feature(paths), feature(direct)
        error = theirs.std(axis=0) * math.sqrt(1 / 4000 + 1 / result.effective_paths)
        assert (np.abs(paths.weights @ ours - theirs.mean(axis=0)) < 5 * error).all()


def test_effective_paths_predicts_the_scatter_between_seeds():
    results = [
        mean_firing_time(MIDDLING, 0.6, 0.1, seed, method="splitting", history=30, dt=10, workers=1)
        for seed in range(40)
    ]
    means, variances = [], []
    for r in results:
        v, weights = np.ma.masked_invalid(r.paths.v[:, :-1]), r.paths.weights
        means.append(np.ma.average(v, 0, weights))
        variances.append(np.ma.average((v - means[-1]) ** 2, 0, weights) / r.effective_paths)
    assert 0.5 < np.mean(np.var(means, axis=0, ddof=1) / np.mean(variances, axis=0)) < 1.8


def outcome(seed=3, **options):
    r = mean_firing_time(DEFAULT, rtol=0.1, seed=seed, history=10, **options)
    return r.mean, r.stderr, r.jumps, r.paths.v, r.paths.w, r.paths.weights


@pytest.fixture(scope="module")
def expected():
    return outcome(workers=1)


def test_one_seed_gives_one_answer_however_the_work_is_shared(expected):
    np.testing.assert_equal(outcome(workers=5), expected)
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as executor:
        np.testing.assert_equal(outcome(executor=executor), expected)
    assert outcome(seed=4)[0] != expected[0]
    assert mean_firing_time(DEFAULT, rtol=0.1, seed=3).mean == expected[0]


def test_dask_gives_the_same_answer(expected):
    distributed = pytest.importorskip("distributed", reason="needs the dask extra")
    cluster = distributed.LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None,
        silence_logs=50, scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
    )  # fmt: skip
    with cluster, distributed.Client(cluster) as client:
        np.testing.assert_equal(outcome(executor=client.get_executor()), expected)


def test_tasks_are_pure(monkeypatch):
    class Twice(ThreadPoolExecutor):
        def submit(self, task):
            task()
            return super().submit(task)

    monkeypatch.setattr(Neuron, "steps_per_task", 1 << 20)
    with Twice(1) as executor:
        np.testing.assert_equal(outcome(executor=executor), outcome())


class Interrupting(ThreadPoolExecutor):
    """Presses Ctrl-C as the tenth task is submitted."""

    submitted = 0

    def submit(self, task):
        self.submitted += 1
        if self.submitted == 10:
            signal.raise_signal(signal.SIGINT)
        return super().submit(task)


@pytest.mark.parametrize("method", ["splitting", "direct"])
def test_ctrl_c_keeps_the_work_so_far(method):
    with Interrupting(1) as executor, pytest.raises(KeyboardInterrupt) as caught:
        mean_firing_time(MIDDLING, rtol=0.002, method=method, executor=executor, workers=1)
    kept = caught.value.partial
    assert kept.method == method and not kept.converged and kept.jumps > 0
    if method == "splitting":
        assert abs(kept.mean - 9843) < 5 * kept.stderr < math.inf
    else:
        assert 0 < kept.trials.censored.mean() < 1
        assert abs(kept.mean - 9843) < 4 * math.hypot(kept.stderr, 56)


@pytest.mark.parametrize("method", ["splitting", "direct"])
def test_a_budget_ends_the_run_with_a_warning(method):
    with pytest.warns(RuntimeWarning, match="ran out"):
        result = mean_firing_time(DEFAULT, rtol=0.003, method=method, budget=1.0)
    assert not result.converged


def test_a_step_too_long_for_one_task_is_paused(monkeypatch):
    monkeypatch.setattr("mlnoise._sampling._firing._LEAST_REPLICAS", 2)
    monkeypatch.setattr("mlnoise._sampling._firing.diagnose", lambda _: (0.0, 0.0))
    options = {"rtol": 0.99, "method": "splitting", "history": 2, "dt": 0.02, "workers": 1}
    whole = mean_firing_time(NOISY, **options)
    monkeypatch.setattr(_weighted_ensemble, "_OVERRUN", 1)
    monkeypatch.setattr(Neuron, "steps_per_task", 2000)
    paused = mean_firing_time(NOISY, **options)
    assert (paused.mean, paused.jumps) == (whole.mean, whole.jumps)
    fastest = NOISY.current(0.0, 1.0, 0.0)  # a wrong ancestor would show as a leap
    assert np.nanmax(np.abs(np.diff(paused.paths.v))) < 0.02 * fastest


def test_no_task_outlives_a_budget():
    with ThreadPoolExecutor(1) as executor, pytest.warns(RuntimeWarning, match="ran out"):
        result = mean_firing_time(MorrisLecar(na_channels=10**9), budget=1, executor=executor)
    assert not result.converged  # and the executor could shut down


def test_a_settling_time_that_is_too_short_is_noticed_and_lengthened(monkeypatch):
    monkeypatch.setattr(Guide, "settling_time", lambda *_: 10.0)
    assert_agrees(mean_firing_time(MIDDLING, rtol=0.02, method="splitting"), 9843, 56)


def test_a_useless_guide_is_reported(monkeypatch):
    importance = Guide.importance

    def flat(self, horizon):
        table, shares, step = importance(self, horizon)
        return table, shares[:1], step

    monkeypatch.setattr(Guide, "importance", flat)
    with pytest.warns(RuntimeWarning, match="did not converge"):
        assert not mean_firing_time(
            DEFAULT.with_noise(0.08), rtol=0.2, method="splitting"
        ).converged


def test_a_second_long_lived_state_is_reported():
    bistable = TYPE_ONE.replace(g_k=1, beta_k=1, na_channels=10, k_channels=100)
    with pytest.raises(RuntimeError, match="second long-lived state"):
        mean_firing_time(bistable, 0.35)


def test_a_time_too_long_for_a_float_is_reported():
    with pytest.raises(OverflowError, match="too long for a float"):
        mean_firing_time(DEFAULT.with_noise(0.001))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"threshold": 5.0}, "threshold=5.0 can never be reached"),
        ({"threshold": -1.0}, "threshold=-1.0 is not above"),
        ({"threshold": lambda w: w - 1}, "is not between the start"),
        ({"threshold": lambda w: w + 9}, "is not between the start"),
        ({"threshold": lambda w: w * np.nan}, "one finite voltage"),
        ({"threshold": lambda w: w + 0.5, "method": "direct"}, "needs a number"),
        ({"rtol": 0}, "rtol=0"),
        ({"rtol": 5}, "rtol=5 is not below 1"),
        ({"rtol": 1e-12}, "rtol=1e-12 needs about 1e.24 trials"),
        ({"seed": -1}, "seed=-1"),
        ({"method": "exact"}, "method='exact'"),
        ({"history": -1}, "history=-1"),
        ({"budget": 0}, "budget=0"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        mean_firing_time(DEFAULT, **options)


@given(
    st.lists(st.tuples(st.floats(0, 2.99), st.floats(1e-200, 1), st.booleans()), min_size=1),
    st.integers(1, 1000),
)
def test_resampling_keeps_each_level_s_weight(population, step):
    v, weights, fired = map(np.array, zip(*population, strict=True))
    walkers = _walkers.create((0.0, 0, 0), np.arange(len(v)))
    walkers["v"], walkers["exit"] = v, fired
    quotas, fields = np.array([7, 1, 4]), columns(walkers, *_weighted_ensemble._FIELDS)
    children, shares, parents, flux, *_ = _weighted_ensemble._resample(
        words(walkers), fields, weights, v, quotas, _random.key(0), 0, step
    )
    children = np.ndarray(len(children), walkers.dtype, children)
    assert flux == pytest.approx(weights[fired].sum(), rel=1e-12, abs=0)
    np.testing.assert_array_equal(children["v"], v[parents])
    assert len(set(children["stream"])) == len(children) and not fired[parents].any()
    for level, quota in enumerate(quotas):
        before, after = (v.astype(int) == level) & ~fired, children["v"].astype(int) == level
        assert after.sum() == quota * before.any()
        assert shares[after].sum() == pytest.approx(weights[before].sum(), rel=1e-12, abs=0)
        # Each walker leaves its expected number of children, rounded up or down.
        copies = np.bincount(parents, minlength=len(v))[before]
        assert (np.abs(copies - quota * weights[before] / weights[before].sum()) <= 1).all()


def test_the_chain_s_solver_against_a_dense_one():
    chain = Chain(DEFAULT.replace(k_channels=4), np.array([0.6]), 4)
    index = np.arange(chain.fired.size).reshape(chain.fired.shape)
    matrix = np.diag(0.01 + chain.rates.sum(axis=0).ravel())
    np.subtract.at(matrix, (index, neighbours(index)), chain.rates)
    alive, solve = ~chain.fired, chain.resolvent(0.01)
    matrix = matrix[np.ix_(alive.ravel(), alive.ravel())]
    f = np.random.default_rng(0).random(alive.shape) * alive
    np.testing.assert_allclose(solve(f)[alive], np.linalg.solve(matrix, f[alive]), rtol=1e-8)
    np.testing.assert_allclose(
        solve(f, True)[alive], np.linalg.solve(matrix.T, f[alive]), rtol=1e-8
    )
