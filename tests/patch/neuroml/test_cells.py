"""NeuroML cells: their membrane, and the sizes of their channels."""

import io
import pickle
import re

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mlnoise import patch
from mlnoise.patch._neuroml import NeuroMLError, read_neuroml, read_neuroml_channel
from mlnoise.patch._patch import kinetics_of
from tests.patch.neuroml import documents
from tests.patch.neuroml.documents import (
    CELL,
    CHANNELS,
    K_DENSITY,
    MORPHOLOGY,
    REGULAR_SPIKING,
    SQUID,
    contents,
    document,
    edited,
    read,
    with_threshold,
)
from tests.patch.neuroml.gates import V

WARMING = '<q10ConductanceScaling q10Factor="2" experimentalTemp="10degC"/>'


def test_the_squid_axon_is_the_one_written_in_python():
    cell, expected = read(), patch.hodgkin_huxley(area=100 * np.pi)
    assert cell.area == pytest.approx(expected.area)
    assert cell.counts == expected.counts
    assert cell.rest == pytest.approx(-64.9997, abs=1e-4)
    np.testing.assert_allclose(
        kinetics_of(cell).rates(V), kinetics_of(expected).rates(V), rtol=1e-9
    )
    assert contents(pickle.loads(pickle.dumps(cell))) == contents(cell)


def test_the_regular_spiking_cell_gives_its_published_spikes():
    # From Open Source Brain's PospischilEtAl2008, for 0.75 nA from 300 to 700 ms.
    published = [320.555, 348.523, 387.945, 456.691, 592.106]
    cell = read_neuroml(REGULAR_SPIKING, unitary=20)
    pulse = [300, 700], cell.from_nanoamps([0.75, 0])
    run = patch.simulate(cell, 700, method="deterministic", current=pulse, start=-70)
    np.testing.assert_allclose(run.spikes, published, atol=0.5)


@pytest.mark.parametrize("unitary", [None, 5, {"k": 5}])
@pytest.mark.parametrize("scaling", ["", WARMING], ids=["plain", "scaled"])
def test_a_new_conductance_changes_the_number_of_channels_that_were_read(unitary, scaling):
    text = edited("</notes>", "</notes>" + scaling)
    with pytest.warns(UserWarning, match="changes no gate"):
        cell = read(text, unitary=unitary, temperature=20)
    for each in (cell, pickle.loads(pickle.dumps(cell))):
        before = each.channel("k")
        after = each.with_channel("k", conductance=before.conductance / 2).channel("k")
        assert (after.unitary, after.density) == (before.unitary, before.density / 2)
        assert after.unitary == pytest.approx((5 if unitary else 20) * (2 if scaling else 1))
    alone = read_neuroml_channel(io.StringIO(SQUID), "k", conductance=36, reversal=-77)
    assert alone == read().channel("k")


def test_a_cylinder_has_no_ends_and_a_cone_is_flagged():
    far = '<distal x="0" y="0" z="0" diameter="10"/>'
    cylinder = read(edited(far, '<distal x="3" y="0" z="4" diameter="10"/>'))
    assert cylinder.area == pytest.approx(50 * np.pi)
    with pytest.warns(UserWarning, match="tapers"):
        cone = read(edited(far, '<distal x="0" y="4" z="0" diameter="4"/>'))
    assert cone.area == pytest.approx(35 * np.pi)


def test_leaks_merge_and_idle_channels_are_dropped():
    extra = """<channelDensity id="b" ionChannel="leak" condDensity="1 S_per_m2" erev="-90mV"/>
      <channelDensity id="c" ionChannel="na" condDensity="0 S_per_m2" erev="0mV"/>"""
    with pytest.warns(UserWarning, match="second density of the channel (leak|na) "):
        cell = read(edited(K_DENSITY, K_DENSITY + extra))
    assert (cell.g_leak, cell.v_leak) == pytest.approx((0.4, (3 * -54.4 - 90) / 4))
    assert list(cell.counts) == ["nas", "k"]  # a channel used twice goes by its density's id


def test_segment_groups_decide_what_is_in_the_membrane():
    groups = """<segmentGroup id="outer"><include segmentGroup="soma"/></segmentGroup>
      <segmentGroup id="soma"><member segment="0"/><include segmentGroup="outer"/></segmentGroup>
      <segmentGroup id="axon"/></morphology>"""
    text = edited("</morphology>", groups, 'id="nas"', 'id="nas" segmentGroup="outer"')
    assert contents(read(text)) == contents(read())
    text = edited('id="ks"', 'segmentGroup="axon"', text=text)
    with pytest.warns(UserWarning, match="segmentGroup axon.*channel k is left out"):
        assert list(read(text).counts) == ["na"]
    with pytest.raises(NeuroMLError, match=r"no gated channel.*channel na is left out"):
        read(edited('"nas" segmentGroup="outer"', '"nas" segmentGroup="axon"', text=text))


def test_a_threshold_other_than_the_default_is_never_dropped_in_silence():
    population = '<channelPopulation id="ks" ionChannel="k" number="700" erev="-77mV"/>'
    point = f'<pointCellCondBased id="p" C="2pF" thresh="20mV">{population}</pointCellCondBased>'
    for text, message in {
        with_threshold("-0.02 V"): "spike at -20 mV.*Pass threshold=-20 ",
        document(CHANNELS, point): "spike at 20 mV.*Pass threshold=20 ",
        with_threshold("-20"): "no voltage.*threshold is unknown",
        with_threshold("0mV", "5mV"): "differs from an earlier one",
    }.items():
        with pytest.warns(UserWarning, match=message) as caught:
            read(text)
        assert [warning.filename for warning in caught] == [documents.__file__]
    assert contents(read(with_threshold("0mV", "0 V"))) == contents(read())


def test_a_morphology_may_stand_outside_its_cell():
    cell = edited(f'"squid">{MORPHOLOGY}', '"squid" morphology="shape">', text=CELL)
    assert contents(read(document(CHANNELS, MORPHOLOGY, cell))) == contents(read())


def test_a_population_is_a_count():
    population = '<channelPopulation id="ks" ionChannel="k" number="700" erev="-77mV"/>'
    cell = read(edited(K_DENSITY, population))
    assert cell.counts["k"] == 700
    assert cell.channel("k").conductance == pytest.approx(700 * 20e-9 / (cell.area * 1e-8))
    finer = read(edited(K_DENSITY, population), unitary={"k": 5})
    assert (finer.counts["k"], finer.rest) == (2800, pytest.approx(cell.rest))

    point = read(
        document(CHANNELS, f'<pointCellCondBased id="p" C="2pF">{population}</pointCellCondBased>')
    )
    assert (point.counts, point.c_m * point.area * 1e-2) == ({"k": 700}, pytest.approx(2))


def test_several_cells_ask_which():
    text = document(CHANNELS, CELL, CELL.replace("squid", "twin").replace('"10"', '"20"'))
    with pytest.raises(NeuroMLError, match=r"has 2 cells.*cell=.*'squid', 'twin'"):
        read(text)
    with pytest.raises(NeuroMLError, match="no cell 'other'"):
        read(text, cell="other")
    assert read(text, cell="twin").area == pytest.approx(400 * np.pi)


@given(
    st.integers(1, 99_999),
    st.sampled_from([("mS_per_cm2", -2), ("S_per_m2", -1), ("S_per_cm2", -5), ("uS_per_cm2", 1)]),
    st.sampled_from(["", " ", "  ", "\t", "\u00a0"]),
)
def test_units_and_spacing_do_not_change_a_quantity(hundredths, unit, space):
    written = f"{space}{hundredths}e{unit[1]}{space}{unit[0]}{space}"
    assert read(edited("3 S_per_m2", written)).g_leak == hundredths / 100


def test_a_file_may_define_a_unit():
    unit = '<Unit symbol="pS_per_um2" dimension="conductanceDensity" power="0"/><cell'
    assert read(edited("<cell", unit, "3 S_per_m2", "3pS_per_um2")).g_leak == 0.3


# What noise needs


def test_the_single_channel_conductance_sets_the_counts_and_nothing_else():
    cell, changed = read(), read(unitary={"na": 10, "ks": 40})
    assert cell.counts == {"na": 18850, "k": 5655}
    assert changed.counts == {"na": 37699, "k": 2827}
    assert changed.rest == cell.rest
    assert read(unitary=40).counts["na"] == 9425


def test_a_doubtful_single_channel_conductance_is_never_silent():
    for missing in ("", 'conductance="0pS"'):
        text = edited('conductance="20pS"', missing)
        with pytest.raises(NeuroMLError, match=r'id="na".*no single-channel.*unitary=\{.na.'):
            read(text)
        assert read(text, unitary={"na": 20}).counts == read().counts
    for stated, message in {
        "35nS": "35,000 pS.*implausible",
        "10pS": "placeholder.*37,699",
    }.items():
        with pytest.warns(UserWarning, match=message) as caught:
            read(edited("20pS", stated))
        assert caught[0].filename == documents.__file__
        read(edited("20pS", stated), unitary=10)
    with pytest.warns(UserWarning) as caught:
        read(edited("20pS", "1uS"))
    implausible, too_few = (str(warning.message) for warning in caught)
    assert "implausible" in implausible
    assert re.search(r"0.38 channels.*without noise.*unitary=", too_few)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"unitary": {"Na": 20}}, r"unitary\['Na'\] names no gated channel; use 'na'"),
        ({"unitary": {"na": -1}}, r"unitary\['na'\]=-1"),
        ({"unitary": "20pS"}, "not a number"),
        ({"time_constant": {"na.m": 1}}, "names no instantaneous gate"),
        ({"temperature": 310}, "°C"),
        ({"v_range": 5}, "v_range=5"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        read(**options)
