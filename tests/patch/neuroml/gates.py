"""One gate with known rates, which several files of tests write in different ways."""

import re

import numpy as np

from tests.patch.neuroml.documents import channel, component_type, derived, form

V = np.linspace(-90, 40, 14) + 0.3


def assert_gate(gate, opening, closing):
    np.testing.assert_allclose(gate.opening(V), opening, rtol=1e-9)
    np.testing.assert_allclose(gate.closing(V), closing, rtol=1e-9)


ALPHA, BETA = 2 * np.exp((V + 30) / 25), 3 / (1 + np.exp((V + 20) / 9))
INF, TAU = 1 / (1 + np.exp(-(V + 40) / 12)), 7.0
RATES = form("forwardRate", "ExpRate", "2per_ms", -30, 25) + form(
    "reverseRate", "SigmoidRate", "3000Hz", -20, -9
)
STEADY = form("steadyState", "SigmoidVariable", 1, -40, 12)
COURSE = '<timeCourse type="fixedTimeCourse" tau="7ms"/>'
Q10 = """<q10Settings type="q10Fixed" fixedQ10="2"/>
  <q10Settings type="q10ExpTemp" q10Factor="3" experimentalTemp="279.15K"/>"""
SCALES = """<Constant name="MS" dimension="time" value="1ms"/>
  <Constant name="MV" dimension="voltage" value="1mV"/>"""


def gate(kind, body, count=1):
    return f'<gate id="g" type="{kind}" instances="{count}">{body}</gate>'


def own_rate(*dynamics, declare="", attributes="", extends="baseVoltageDepRate", **options):
    rates = re.sub("<forwardRate.*?>", f'<forwardRate type="own" {attributes}/>', RATES)
    own = component_type("own", extends, *dynamics, declare=SCALES + declare)
    return channel(gate("gateHHrates", rates), own, **options)


def cases(name, *pairs):
    body = "".join(
        f'<Case condition="{condition}" value="{value}"/>'.replace('condition="" ', "")
        for condition, value in pairs
    )
    return f'<ConditionalDerivedVariable name="{name}">{body}</ConditionalDerivedVariable>'


CHAIN = [derived(f"a{i}", f"a{i + 1} + 1") for i in range(600)]
