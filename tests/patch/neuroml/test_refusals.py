"""What the NeuroML reader refuses, and that it says where and why."""

import io

import pytest

from mlnoise.patch._neuroml import NeuroMLError, read_neuroml, read_neuroml_channel
from tests.patch.neuroml.documents import (
    CELL,
    CHANNELS,
    K_DENSITY,
    SQUID,
    channel,
    component_type,
    derived,
    document,
    edited,
    read,
)
from tests.patch.neuroml.gates import (
    CHAIN,
    INF,
    STEADY,
    TAU,
    assert_gate,
    gate,
    own_rate,
)

POOL = '<intracellularProperties><species id="ca"/></intracellularProperties></biophysicalP'


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("</morphology>", '<segment id="1"/></morphology>', "<morphology.*2 segments"),
        ("</biophysicalP", POOL, '<species id="ca">.*concentrationModel'),
        ('channelDensity id="ks"', "channelDensityNonUniform", "varies along the cell"),
        ('channelDensity id="ks"', "channelDensityNernst", "attribute erev"),
        (K_DENSITY, '<pump id="x"/>', "<pump.*might change the dynamics"),
        ("</gateHHrates>", "<block/></gateHHrates>", "<block>"),
        ("</ionChannelHH>", "<block/></ionChannelHH>", "<block>"),
        ('scale="10mV"/>', 'scale="10mV"><block/></forwardRate>', "<block>"),
        ('id="ks"', 'id="ks" vShift="3mV"', "attribute vShift"),
        ('id="ks"', 'id="ks" segmentGroup="axon"', "segmentGroup axon"),
        ('id="ks"', 'id="ks" segment="7"', "segment 7, which the cell does not have"),
        ('id="squid"', 'id="squid" type="cell2CaPools"', "<biophysicalProperties"),
        (CELL, '<izhikevichCell id="i"/>', "<izhikevichCell.*not made of ion channels"),
        ('ionChannel="k"', 'ionChannel="kdr"', "ionChannel kdr, which is not defined"),
        ("<cell", '<ionChannelHH id="k"/><cell', "differs from its namesake"),
        ("HHExpRate", "myRate", "type myRate"),
        ('instances="3"', 'instances="2.5"', "instances=2.5"),
        ('instances="3"', 'instances="1e9"', "128 states"),
        ('instances="3"', 'instances="100"', "128 states"),
        ("-77mV", "-77", 'erev="-77", which is no voltage; use V or mV'),
        ("-77mV", "-77ms", "no voltage"),
        ("-77mV", "-77mv", "unit is unknown"),
        ("-54.4mV", "-54,4mV", "decimal point"),
        ("-77mV", "1e999mV", "too large"),
        (' erev="-77mV"', "", "lacks the attribute erev"),
        ("36 mS", "-36 mS", "negative"),
        ('diameter="10"', 'diameter="12"', "no shape"),
        ("</cell>", "", "not well-formed"),
    ],
    ids=lambda value: value[:20],
)
def test_a_refusal_names_the_file_and_the_element(tmp_path, old, new, message):
    path = tmp_path / "squid.nml"
    path.write_text(edited(old, new), "utf-8")
    with pytest.raises(NeuroMLError, match=rf"squid\.nml, line \d+: .*{message}"):
        read_neuroml(path)


@pytest.mark.parametrize(
    ("dynamics", "message"),
    [
        ([derived("r", "typo")], "needs typo"),
        ([derived("r", "a"), derived("a", "r")], "in terms of itself"),
        ([derived("r", "a0"), *CHAIN[:400]], "limit of 50"),
        ([derived("r", "1 +")], r'<DerivedVariable name="r"> has value="1 \+"'),
        ([derived("r", "s"), '<StateVariable name="s"/>'], "memory"),
        ([derived("r", "1"), "<OnCondition/>"], "<OnCondition>"),
        ([derived("r", "1"), derived("r", "2")], "defined twice"),
        (['<DerivedVariable name="r" select="../x/y"/>'], "selects"),
        (
            [
                """<ConditionalDerivedVariable name="r">
                <Case condition="v .lt. 0" value="1/MS"/></ConditionalDerivedVariable>"""
            ],
            "no <Case> that holds at 0.0 mV",
        ),
        ([derived("r", "sqrt(v / MV) / MS")], "is nan per ms"),
    ],
    ids=range(10),
)
def test_faulty_rates_are_named(dynamics, message):
    with pytest.raises(NeuroMLError, match=message):
        own_rate(*dynamics)


def test_a_rate_with_no_unit_of_time_is_per_second_and_flagged():
    own = component_type("own", "baseVoltageDepTime", derived("t", "0.007"))
    with pytest.warns(UserWarning, match="timeCourse.*in seconds"):
        found = channel(gate("gateHHtauInf", STEADY + '<timeCourse type="own"/>'), own)
    assert_gate(found.gates[0], INF / TAU, (1 - INF) / TAU)


def test_a_type_cannot_extend_itself():
    with pytest.raises(NeuroMLError, match="extends itself"):
        own_rate(extends="own")


def test_the_wrong_kind_of_argument_or_file_says_what_to_do(tmp_path):
    with pytest.raises(NeuroMLError, match="read_neuroml_channel"):
        read(document(CHANNELS))
    with pytest.raises(NeuroMLError, match=r"channel=, one of 'leak', 'na', 'k'"):
        read_neuroml_channel(io.StringIO(SQUID), conductance=1, reversal=0)
    with pytest.raises(NeuroMLError, match="root of a NeuroML 2 file"):
        read("<channelml/>")
    with pytest.raises(TypeError, match="StringIO"):
        read_neuroml(SQUID)
    with pytest.raises(FileNotFoundError, match="is not a file"):
        read_neuroml(tmp_path)
