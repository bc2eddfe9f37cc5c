"""NeuroML's kinetic schemes, against the gates that they amount to."""

import re

import numpy as np
import pytest

from mlnoise import patch
from mlnoise.patch._neuroml import NeuroMLError
from mlnoise.patch._patch import kinetics_of
from tests.patch.neuroml.documents import (
    channel,
    component_type,
    derived,
)
from tests.patch.neuroml.gates import (
    ALPHA,
    BETA,
    COURSE,
    INF,
    Q10,
    RATES,
    STEADY,
    TAU,
    V,
    gate,
)

STATES = '<closedState id="c"/><openState id="o"/>'
FORWARD, REVERSE = (
    f'<{way}Transition from="c" to="o"><rate{rate}</{way}Transition>'
    for way, rate in re.findall(r"<(\w+)Rate(.*?>)", RATES)
)


def test_copies_of_a_two_state_scheme_are_hodgkin_huxley_gates():
    scheme = channel(gate("gateKS", STATES + FORWARD + REVERSE, 4), tag="ionChannelKS")
    gates = channel(gate("gateHHrates", RATES, 4))
    first, second = (kinetics_of(patch.Patch([c], area=10.0)) for c in (scheme, gates))
    np.testing.assert_allclose(first.generator(first.rates(V)), second.generator(second.rates(V)))
    np.testing.assert_array_equal(first.openness, second.openness)


def test_every_kind_of_transition():
    body = f"""{STATES}<closedState id="i"/><closedState id="d"/>{FORWARD}{FORWARD}{REVERSE}
      <tauInfTransition from="o" to="i">{STEADY}{COURSE}</tauInfTransition>
      <vHalfTransition from="i" to="d" vHalf="5mV" z="2" gamma="0.75" tau="3ms" tauMin="0.1ms"/>"""
    y = 2 * (V - 5) / 25.3
    expected = {
        ("c", "o"): 2 * ALPHA,
        ("o", "c"): BETA,
        ("o", "i"): INF / TAU,
        ("i", "o"): (1 - INF) / TAU,
        ("i", "d"): 1 / (0.1 + 3 / np.exp(0.75 * y)),
        ("d", "i"): 1 / (0.1 + 3 / np.exp(-0.25 * y)),
    }
    found = channel(gate("gateKS", body), tag="ionChannelKS")
    assert (found.transitions.keys(), found.conducting) == (expected.keys(), {"o": 1})
    for pair, rate in expected.items():
        np.testing.assert_allclose(found.transitions[pair](V), rate)


def test_an_attribute_overrides_the_standards_constants_too():
    move = 'from="c" to="o" vHalf="0mV" z="1" gamma="1" tau="1ms" tauMin="0ms" kte="30mV"'
    body = STATES.replace('"o"', '"o" relativeConductance="0.5"') + f"<vHalfTransition {move}/>"
    found = channel(gate("gateKS", body), tag="ionChannelKS")
    assert found.conducting == {"o": 0.5}
    np.testing.assert_allclose(found.transitions["c", "o"](V), np.exp(V / 30))


def test_a_q10_in_a_scheme_may_have_its_type_for_its_tag():
    value = derived("r", "rateScale * rate")
    own = component_type("own", "baseHHRate", value, declare='<Requirement name="rateScale"/>')
    q10 = '<q10Fixed fixedQ10="5"/><q10Settings type="q10Fixed" fixedQ10="3"/>'
    body = q10 + STATES + FORWARD.replace("HHExpRate", "own") + REVERSE
    found = channel(gate("gateKS", body), own, tag="ionChannelKS")
    np.testing.assert_allclose(found.transitions["c", "o"](V), 30)


def test_a_q10_that_the_standard_ignores_is_flagged():
    with pytest.warns(UserWarning, match="q10Settings.*no effect"):
        found = channel(gate("gateKS", Q10 + STATES + FORWARD + REVERSE))
    np.testing.assert_allclose(found.transitions["c", "o"](V), ALPHA)


@pytest.mark.parametrize(
    ("body", "message"),
    [
        (STATES + FORWARD, "disconnected"),
        (STATES + FORWARD + REVERSE + '<closedState id="lost"/>', "state lost"),
        (STATES + FORWARD.replace('to="o"', 'to="x"'), "two different states"),
        (STATES + "<ligandTransition/>", "ligandTransition"),
        ("".join(f'<closedState id="s{i}"/>' for i in range(129)), "128 states"),
    ],
    ids=range(5),
)
def test_faulty_schemes_are_named(body, message):
    with pytest.raises(NeuroMLError, match=message):
        channel(gate("gateKS", body))
