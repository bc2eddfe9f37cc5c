"""NeuroML files written for the tests, and the means to edit and read them."""

import io
from importlib.resources import files

from mlnoise.patch._neuroml import read_neuroml, read_neuroml_channel

REGULAR_SPIKING = files("mlnoise") / "plots/regular_spiking.cell.nml"


def form(tag, kind, rate, midpoint, scale):
    return f'<{tag} type="HH{kind}" rate="{rate}" midpoint="{midpoint}mV" scale="{scale}mV"/>'


def hh_gate(name, count, opening, closing):
    rates = [
        form(tag, f"{kind}Rate", f"{rate}per_ms", *rest)
        for tag, (kind, rate, *rest) in (("forwardRate", opening), ("reverseRate", closing))
    ]
    return f'<gateHHrates id="{name}" instances="{count}">{"".join(rates)}</gateHHrates>'


CHANNELS = f"""
<ionChannelPassive id="leak"/>
<ionChannelHH id="na" conductance="20pS">
  {hh_gate("m", 3, ("ExpLinear", 1, -40, 10), ("Exp", 4, -65, -18))}
  {hh_gate("h", 1, ("Exp", 0.07, -65, -20), ("Sigmoid", 1, -35, 10))}
</ionChannelHH>
<ionChannel id="k" type="ionChannelHH" conductance="0.02 nS"><notes>20 µm, 6 °C</notes>
  {hh_gate("n", 4, ("ExpLinear", 0.1, -55, 10), ("Exp", 0.125, -65, -80))}
</ionChannel>"""
MORPHOLOGY = """<morphology id="shape"><segment id="0">
  <proximal x="0" y="0" z="0" diameter="10"/><distal x="0" y="0" z="0" diameter="10"/>
</segment></morphology>"""
K_DENSITY = '<channelDensity id="ks" ionChannel="k" condDensity="36 mS_per_cm2" erev="-77mV"/>'
CELL = f"""<cell id="squid">{MORPHOLOGY}<biophysicalProperties id="b"><membraneProperties>
  <channelDensity id="leaks" ionChannel="leak" condDensity="3 S_per_m2" erev="-54.4mV"/>
  <channelDensity id="nas" ionChannel="na" condDensity="0.12 S_per_cm2" erev="0.05 V"/>
  {K_DENSITY}
  <specificCapacitance value="1 uF_per_cm2"/><initMembPotential value="-65mV"/>
</membraneProperties></biophysicalProperties></cell>"""


def document(*parts):
    return f'<neuroml xmlns="http://www.neuroml.org/schema/neuroml2">{"".join(parts)}</neuroml>'


SQUID = document(CHANNELS, CELL)


def edited(*changes, text=SQUID):
    for old, new in zip(changes[::2], changes[1::2], strict=True):
        assert old in text
        text = text.replace(old, new, 1)
    return text


def with_threshold(*values):
    stated = "".join(f'<spikeThresh value="{value}"/>' for value in values)
    return edited(K_DENSITY, K_DENSITY + stated)


def read(text=SQUID, **options):
    return read_neuroml(io.BytesIO(text if isinstance(text, bytes) else text.encode()), **options)


def channel(body, *types, tag="ionChannel", **options):
    text = document(f'<{tag} id="c" conductance="5pS">{body}</{tag}>', *types)
    return read_neuroml_channel(io.StringIO(text), conductance=2.0, reversal=0.0, **options)


def component_type(name, extends, *dynamics, declare=""):
    body = f"<Dynamics>{''.join(dynamics)}</Dynamics>" if dynamics else ""
    return f'<ComponentType name="{name}" extends="{extends}">{declare}{body}</ComponentType>'


def derived(name, value):
    return f'<DerivedVariable name="{name}" value="{value}"/>'


def contents(cell):
    """All that a patch holds, in a form that compares."""
    channels = [(c.name, c.conductance, c.reversal, c.density, c.gates) for c in cell.channels]
    return channels, cell.pools, cell.area, cell.c_m, cell.g_leak, cell.v_leak
