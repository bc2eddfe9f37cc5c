"""NeuroML's gates, standard or a file's own, against their formulas."""

import io

import numpy as np
import pytest

from mlnoise import patch
from mlnoise.patch._neuroml import NeuroMLError, read_neuroml_channel
from mlnoise.patch._patch import kinetics_of
from tests.patch.neuroml.documents import (
    CELL,
    CHANNELS,
    K_DENSITY,
    SQUID,
    channel,
    component_type,
    contents,
    derived,
    document,
    edited,
    form,
    hh_gate,
    read,
)
from tests.patch.neuroml.gates import (
    ALPHA,
    BETA,
    COURSE,
    INF,
    Q10,
    RATES,
    SCALES,
    STEADY,
    TAU,
    V,
    assert_gate,
    cases,
    gate,
    own_rate,
)


def open_fraction(one, v):
    kinetics = kinetics_of(patch.Patch([one], area=100.0))
    return kinetics.steady_state(v) @ kinetics.conductance / 2.0


@pytest.mark.parametrize(
    ("kind", "body", "inf", "tau"),
    [
        ("gateHHrates", RATES, ALPHA / (ALPHA + BETA), 1 / (ALPHA + BETA)),
        ("gateHHratesTau", RATES + COURSE, ALPHA / (ALPHA + BETA), TAU),
        ("gateHHratesInf", RATES + STEADY, INF, 1 / (ALPHA + BETA)),
        ("gateHHratesTauInf", RATES + COURSE + STEADY, INF, TAU),
        ("gateHHtauInf", COURSE + STEADY, INF, TAU),
    ],
    ids=range(5),
)
def test_standard_gates_and_q10(kind, body, inf, tau):
    (found,) = channel(gate(kind, Q10 + body, 2), temperature=26).gates
    assert found.count == 2
    assert_gate(found, 18 * inf / tau, 18 * (1 - inf) / tau)


def test_the_temperature_is_the_users_or_the_networks_or_asked_for():
    body = gate("gateHHrates", Q10 + RATES)
    warm, cold = (f'<network id="n{t}" temperature="{t} degC"/>' for t in (16, 6))
    assert_gate(channel(body, warm).gates[0], 6 * ALPHA, 6 * BETA)
    assert_gate(channel(body, warm, temperature=6).gates[0], 2 * ALPHA, 2 * BETA)
    for networks in ((), (warm, cold)):
        with pytest.raises(NeuroMLError, match=r"q10ExpTemp.*temperature="):
            channel(body, *networks)


def test_warmth_scales_each_channels_conductance_and_not_their_number():
    scaling = '<q10ConductanceScaling q10Factor="1.5" experimentalTemp="20degC"/>'
    with pytest.warns(UserWarning, match="changes no gate"):
        found = channel(scaling + gate("gateHHrates", RATES), temperature=30)
    assert (found.conductance, found.density) == pytest.approx((3, 4))


SELECT = '<DerivedVariable name="inf" select="steadyState/x"/>'


@pytest.mark.parametrize(
    ("kind", "body"),
    [
        ("gateHHInstantaneous", STEADY),
        ("gateHHtauInf", STEADY + COURSE.replace("7ms", "0ms")),
        ("prompt", STEADY),
    ],
    ids=range(3),
)
def test_an_instantaneous_gate_needs_a_time_constant(kind, body):
    own = component_type("prompt", "gateHHtauInf", SELECT, derived("fcond", "inf^instances"))
    with pytest.raises(NeuroMLError, match=r"instantaneous.*time_constant=\{'c.g'"):
        channel(gate(kind, body, 3), own)
    for choice in (0.05, {"c": 0.05}, {"c": 9, "c.g": 0.05}):
        (found,) = channel(gate(kind, body, 3), own, time_constant=choice).gates
        assert found.count == 3
        assert_gate(found, INF / 0.05, (1 - INF) / 0.05)
    instant = channel(gate(kind, body, 3), own, time_constant=0)
    held = kinetics_of(patch.Patch([instant], 100.0)).factors(V)
    assert (instant.states, held[:, 0]) == (("open",), pytest.approx(INF**3))


def test_less_than_half_a_channel_keeps_its_current_without_noise():
    with pytest.warns(UserWarning, match=r"ks.* comes to 0.016 channels .* without noise"):
        cell = read(edited("36 mS_per_cm2", "1e-4 mS_per_cm2"))
    assert (cell.channel("k").noisy, cell.channel("na").noisy) == (False, True)
    assert cell.rest == pytest.approx(
        patch.hodgkin_huxley().with_channel("k", conductance=1e-4).rest
    )


def test_rounding_is_zero_and_a_gate_that_is_always_open_is_none():
    def with_gate(steady):
        own = component_type("near", "baseVoltageDepVariable", derived("x", steady))
        body = '<steadyState type="near"/>' + COURSE
        return channel(gate("gateHHtauInf", body) + hh_gate("n", 1, *[("Exp", 1, 0, 50)] * 2), own)

    assert [g.name for g in with_gate("1").gates] == ["n"]
    rounded = with_gate("1 + 1e-11 - 0.5 * H(-0.07 - v)")
    assert (len(rounded.gates), rounded.v_range) == (2, (-150, 150))
    with pytest.raises(NeuroMLError, match="not negative"):
        with_gate("1.2")


DIP = "(v + 0.0505) * H(-0.05 - v) * -3"  # a line that is cut off 0.5 mV after it crosses zero


@pytest.mark.parametrize("in_scheme", [False, True])
def test_a_fit_that_dips_just_below_zero_is_clipped(in_scheme):
    own = component_type("dip", "baseVoltageDepVariable", derived("x", DIP))
    functions = '<steadyState type="dip"/>' + COURSE
    body = gate("gateHHtauInf", functions)
    if in_scheme:
        states = '<closedState id="c"/><openState id="o"/>'
        step = f'<tauInfTransition from="c" to="o">{functions}</tauInfTransition>'
        body = gate("gateKS", states + step)
    with pytest.warns(UserWarning, match=r"dips below zero.* at -50\.0 mV"):
        found = channel(body, own)
    opening, _ = found.transitions.values()
    assert found.v_range == (-150, 150)
    assert opening(np.array([-50.2, -70.5])) == pytest.approx([0, 0.06 / TAU], abs=1e-9)


def test_the_channels_that_ignore_the_temperature_are_named():
    def with_q10(factor):
        q10 = f'<q10Settings type="q10ExpTemp" q10Factor="{factor}" experimentalTemp="20degC"/>'
        return edited('instances="4">', 'instances="4">' + q10)

    for text, names in ((SQUID, "na, k"), (with_q10(1), "na, k"), (with_q10(3), "na")):
        with pytest.warns(UserWarning, match=f"temperature=20 changes no gate of {names}:"):
            read(text, temperature=20)
    alone = {"conductance": 1, "reversal": 0, "temperature": 20}
    read_neuroml_channel(io.StringIO(with_q10(3)), "k", **alone)
    with pytest.warns(UserWarning, match="changes no gate of na:"):
        read_neuroml_channel(io.StringIO(with_q10(3)), "na", **alone)


@pytest.mark.parametrize(
    "tag", ["extracellularProperties", "intracellularProperties", "cellSet", "GolgiCell_pool"]
)
def test_only_a_cell_counts_as_one(tag):
    assert read(document(CHANNELS, f'<{tag} id="other"/>', CELL)) == read()


def test_a_files_own_gate_is_read_only_if_it_is_a_two_state_gate():
    def own(speed, fcond="z^instances"):
        state = f'<StateVariable name="z"/><TimeDerivative variable="z" value="{speed}"/>'
        declare = SCALES + '<Child name="steadyState"/>'
        mine = component_type(
            "own", "gate", SELECT, state, derived("fcond", fcond), declare=declare
        )
        return channel(gate("own", STEADY, 2), mine)

    assert_gate(own("(inf - z) / (4 * MS)").gates[0], INF / 4, (1 - INF) / 4)
    for arguments in (["(inf - z * z) / MS"], ["(inf - z) / MS", "0.5 + z / 2"]):
        with pytest.raises(NeuroMLError, match="no set of two-state gates"):
            own(*arguments)


def test_subgates_add_their_fractions():
    other = form("steadyState", "SigmoidVariable", 1, -10, -20)
    parts = "".join(
        f'<subGate id="s{i}" fractionalConductance="{fraction}">{COURSE}{steady}</subGate>'
        for i, (fraction, steady) in enumerate([(0.8, STEADY), (0.3, other)])
    )
    found = channel(gate("gateFractional", parts, 2) + gate("gateHHtauInf", COURSE + STEADY))
    expected = (0.8 * INF + 0.3 / (1 + np.exp((V + 10) / 20))) ** 2 * INF
    np.testing.assert_allclose(open_fraction(found, V), expected, rtol=1e-6)


def test_a_files_own_rate_with_parameters_and_conditions():
    found = own_rate(
        """<ConditionalDerivedVariable name="result" exposure="r">
          <Case condition="r .lt. -50" value="top / 4"/>
          <Case condition="r .lt. 0" value="twice * exp(v / knee)"/>
          <Case value="top"/>
        </ConditionalDerivedVariable>""",
        derived("r", "v / MV"),  # an inner name, not the exposure
        declare="""<Parameter name="top" dimension="per_time"/>
          <Parameter name="knee" dimension="voltage"/>
          <DerivedParameter name="twice" value="2 * top"/>""",
        attributes='top="3 per_ms" knee="0.02V"',
    )
    expected = np.select([V < -50, V < 0], [0.75, 6 * np.exp(V / 20)], 3)
    assert_gate(found.gates[0], expected, BETA)


X = derived("x", "v / MV")


@pytest.mark.parametrize(
    ("dynamics", "expected", "message"),
    [
        (
            cases("r", ("x .lt. 0 .or. x .gt. 9 .and. x .gt. 20", "2/MS"), ("", "1/MS")),
            1 + ((V < 0) | (V > 20)),
            r"a \.or\. \(b \.and\. c\).*jLEMS takes \(a \.or\. b\).*-65\.0 mV.*true and false",
        ),
        (
            derived("r", "exp(2 * -(x / 65)^2) / MS"),
            np.exp(-2 * (V / 65) ** 2),
            r"-\(x\^n\).*jLEMS takes \(-x\)\^n.*-65\.0 mV.*135\.\d+ and 73\d\d",
        ),
        (derived("r", "2^3^2 / MS"), 64, r"\(a\^b\)\^c.*a\^\(b\^c\).*64000 and 512000"),
        (
            cases("r", ("x .lt. -50", "3/MS"), ("", "1/MS"), ("x .lt. 0", "2/MS")),
            1 + (V < 0) + (V < -50),
            r"only where no other holds.*jLEMS stops.*-50\.0 mV.*2000 and 1000",
        ),
    ],
    ids=["logic", "sign", "tower", "default"],
)
def test_an_expression_with_two_readings_is_flagged_with_both(dynamics, expected, message):
    with pytest.warns(UserWarning, match=message) as caught:
        assert_gate(own_rate(X, dynamics).gates[0], expected, BETA)
    assert len(caught) == 1


@pytest.mark.parametrize(
    ("dynamics", "expected"),
    [
        (cases("r", ("x .lt. 0 .or. x .gt. 0 .and. x .lt. 999", "2/MS"), ("", "1/MS")), 2),
        (
            cases("r", ("x .lt. 0 .and. x .gt. 9 .or. x .gt. 20", "2/MS"), ("", "1/MS")),
            1 + (V > 20),
        ),
        (derived("r", "exp(-(x / 65)^2) / MS"), np.exp(-((V / 65) ** 2))),
        (derived("r", "exp(2 * -(x / 65)^3) / MS"), np.exp(-2 * (V / 65) ** 3)),
        (cases("r", ("", "1/MS"), ("x .gt. 999", "2/MS")), 1),
        (cases("r", ("x .lt. 0", "1/MS"), ("x .geq. 0", "2/MS")), 1 + (V > 0)),
        (cases("r", ("x .lt. 0", "y/MS"), ("", "2/MS")) + cases("y", ("x .lt. 5", 1)), 1 + (V > 0)),
    ],
    ids=range(7),
)
def test_readings_that_agree_draw_no_warning(dynamics, expected):
    assert_gate(own_rate(X, dynamics).gates[0], expected, BETA)


def test_a_voltage_at_which_no_case_holds_is_named():
    above = cases("r", ("x .gt. -70", "1/MS"))
    hidden = cases("r", ("y .lt. 1", "2/MS"), ("", "1/MS")) + cases("y", ("x .gt. -100", 5))
    for dynamics, options, message in (
        (above, {}, r'name="r"> has no <Case> that holds at -70\.0 mV'),
        (above, {"v_range": (-75, 0)}, r"no <Case> that holds at -70\.0 mV"),
        (hidden, {}, r'name="y"> has no <Case> that holds at -100\.0 mV'),
    ):
        with pytest.raises(NeuroMLError, match=message):
            own_rate(X, dynamics, **options)
    assert own_rate(X, above, v_range=(-69, 0)).v_range == (-69, 0)
    assert own_rate(X, cases("r", ("x .gt. -100", "1/MS"))).v_range == (-99, 150)


def test_an_attribute_overrides_a_constant():
    value = derived("r", "2 * exp((v - half) / (25 * MV)) / MS")
    half = '<Constant name="half" dimension="voltage" value="-55mV"/>'
    assert_gate(own_rate(value, declare=half, attributes='half="-30mV"').gates[0], ALPHA, BETA)
    assert_gate(own_rate(value, declare=half).gates[0], np.e * ALPHA, BETA)
    with pytest.raises(NeuroMLError, match='half="-30", which is no voltage'):
        own_rate(value, declare=half, attributes='half="-30"')
    default = '<Property name="half" dimension="voltage" defaultValue="-55mV"/>'
    with pytest.raises(NeuroMLError, match="sets half, a <Property>"):
        own_rate(value, declare=default, attributes='half="-30mV"')


def test_a_type_inherits_and_a_time_course_sees_its_gate():
    fixed = '<Fixed parameter="scale" value="25mV"/>'
    found = own_rate(
        declare=fixed, extends="HHExpRate", attributes='rate="2per_ms" midpoint="-30mV"'
    )
    assert_gate(found.gates[0], ALPHA, BETA)
    needs = '<Requirement name="alpha"/><Requirement name="beta"/>'
    six = component_type("six", "baseVoltageDepTime", derived("t", "6/(alpha+beta)"), declare=needs)
    found = channel(gate("gateHHratesTau", RATES + '<timeCourse type="six"/>'), six)
    assert_gate(found.gates[0], ALPHA / 6, BETA / 6)


def test_a_voltage_shift_moves_the_rates_that_ask_for_it():
    shifted = K_DENSITY.replace("<channelDensity", '<channelDensityVShift vShift="8mV"')
    with pytest.warns(UserWarning, match="vShift with no effect"):
        assert contents(read(edited(K_DENSITY, shifted))) == contents(read())

    value = derived("r", "rate * exp((v - vShift - midpoint) / scale)")
    own = component_type("own", "baseHHRate", value, declare='<Requirement name="vShift"/>')
    text = edited("<cell", own + "<cell", '"HHExpRate" rate="0.125', '"own" rate="0.125')
    for shift, changes in (
        (0, ()),
        (8, (K_DENSITY, shifted)),
        (-3, ('type="ionChannelHH"', 'type="ionChannelVShift" vShift="-3mV"')),
    ):
        closing = read(edited(*changes, text=text)).channel("k").gates[0].closing
        np.testing.assert_allclose(closing(V), 0.125 * np.exp(-(V - shift + 65) / 80))


def test_the_table_stops_where_a_fit_turns_negative():
    assert own_rate(derived("r", "(v/MV + 110) * (70 - v/MV) / MS")).v_range == (-109, 69)
    faulty = derived("r", "(10 - v/MV) / MS")
    with pytest.raises(NeuroMLError, match=r"opening rate of gate g is -.* at 10\.0 mV"):
        own_rate(faulty)
    assert own_rate(faulty, v_range=(-100, 0)).v_range == (-100, 0)
