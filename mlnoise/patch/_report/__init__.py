"""What a report finds. `mlnoise.plots.report` draws it.

_findings     the report's own class, which asks for each part when it is wanted
_search       the theory: onset, and the current that gives the interval
_rate_curve   its predictions against the current
_check        the simulation, and what it says of the theory
_effort       what there is time to simulate
_shortcut     longer steps, if there is time for nothing else
_bursts       how many spikes an escape brings
_rhythm       the rate and the CV of a neuron that fires by itself
_prose        all of that in words
"""
