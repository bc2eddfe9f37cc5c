"""The upload form, sent the messages that a browser would send."""

import re
from datetime import datetime
from types import SimpleNamespace

import pytest
from matplotlib.figure import Figure

from mlnoise import patch
from mlnoise._core._messages import message_of
from mlnoise.plots import _form, _upload, chapter12
from tests.patch.neuroml.documents import SQUID, edited, with_threshold


def announce(form, name, size):
    form._notice.files = [{"name": name, "size": size, "content": {}}]


def choose(form, name, text):
    """Send the two messages that a browser does."""
    announce(form, name, len(text))
    details = {"type": "text/xml", "size": len(text), "last_modified": datetime(2020, 1, 1)}
    form.file.value = ({"name": name, "content": memoryview(text.encode()), **details},)


@pytest.fixture
def reported(monkeypatch):
    """The threshold of each report that the form asks for."""
    thresholds = []

    def report(cell, threshold, budget, progress):
        thresholds.append(threshold)
        return SimpleNamespace(findings=["Found."], check=[], figure=Figure())

    monkeypatch.setattr(_upload, "report", report)
    monkeypatch.setattr(_form, "_png", lambda _: b"")
    return thresholds


def test_the_form_reads_numbers_by_name_and_shows_a_file_as_text():
    form = chapter12.Upload()
    form.button.click()
    assert "Choose a NeuroML file" in form.text.value
    form.fields["unitary"].value = "{'na': 10, 'ks': 40}"
    text = edited('id="k"', 'id="&lt;b>"', 'ionChannel="k"', 'ionChannel="&lt;b>"')
    choose(form, "<i>.nml", text)
    assert re.search(r"na +37,699.*\n&lt;b&gt; +2,827", form.text.value)
    form.fields["unitary"].value = "20 pS"
    form.button.click()
    assert re.match(
        r"<b>&lt;i&gt;\.nml</b>.*“One channel \(pS\)”.* not a plain number", form.text.value
    )


@pytest.mark.parametrize("text", ["1 5", "na=1 5", "1,5"])
def test_two_numbers_are_not_read_as_one(text):
    form = chapter12.Upload()
    form.fields["unitary"].value = text
    choose(form, "a.nml", SQUID)
    assert "not a plain number" in form.text.value


def test_the_form_takes_its_own_advice_and_pythons():
    form = chapter12.Upload()
    choose(form, "a.nml", SQUID.replace("20pS", "10pS"))
    advice = re.search(r"correct them with (.*) in “One channel \(pS\)”", form.text.value)[1]
    for text in advice, "unitary={'na': 10.0, 'k': 10.0, 'ks': 10.0}":
        form.fields["unitary"].value = text
        choose(form, f"{len(text)}.nml", SQUID)
        assert re.search(r"na +37,699.*Now press Report", form.text.value, re.DOTALL)


def test_the_form_gives_no_advice_that_needs_python():
    form = chapter12.Upload()
    choose(form, "a.cell.nml", "<neuroml/>")
    assert form.text.value.endswith("a.cell.nml holds no &lt;cell&gt;.</p>")


@pytest.mark.parametrize(
    ("box", "typed", "message"),
    [
        ("budget", "-1", "“Simulate for (s)” = -1.0 is negative; enter 0 or more."),
        ("budget", "1,5", "“Simulate for (s)” holds “1,5”, which"),
        ("temperature", "300", "“Temperature (°C)” = 300.0 is no living cell"),
        ("unitary", "nav=20", "nav in “One channel (pS)” names no gated channel"),
        ("cell", "pass=1", "Say which with “Cell”, one of"),
        ("threshold", "900", "“Spike at (mV)” = 900 lies above 150 mV"),
    ],
)
def test_a_refusal_names_its_box(box, typed, message):
    form = chapter12.Upload()
    choose(form, "a.nml", SQUID)
    form.fields[box].value = typed
    form.button.click()
    assert message in form.text.value
    assert not re.search(r"with_channel|; pass|Pass", form.text.value)


def test_a_current_is_given_in_its_unit_and_a_files_words_are_left_alone():
    form = chapter12.Upload()
    with pytest.raises(ValueError, match="At i_app=12 ") as caught:
        patch.predict(patch.hodgkin_huxley(i_app=12))
    said = form._say(message_of(caught.value))
    assert re.search(r">At 12 µA/cm² this neuron .* rate from\.<", said)
    choose(form, "a.nml", edited('ionChannel="k"', 'ionChannel="Pass budget=3"'))
    assert "the ionChannel Pass budget=3," in form.text.value


def test_what_a_channel_warns_of_is_shown():
    form = chapter12.Upload()
    form.fields["unitary"].value = "0.07"
    choose(form, "a.nml", SQUID)
    assert "as if that were in nS" in form.text.value


def test_the_segment_box_reaches_the_reader():
    form = chapter12.Upload()
    form.fields["segment"].value = "axon"
    choose(form, "a.nml", SQUID)
    assert re.search("axon.*“Segment”", form.text.value)
    form.fields["segment"].value = "0"
    choose(form, "b.nml", SQUID)
    assert "Now press Report" in form.text.value


def test_the_readers_doubts_are_shown_and_not_raised():
    form = chapter12.Upload()
    choose(form, "a.nml", edited("20pS", "10pS"))
    assert "the usual placeholder" in form.text.value


def test_the_box_takes_each_files_threshold_and_the_user_may_overrule_it(reported):
    form = chapter12.Upload()
    box = form.fields["threshold"]
    choose(form, "a.nml", with_threshold("-0.02V"))
    form.button.click()
    assert (box.value, "counts a spike" in form.text.value) == ("-20", False)
    choose(form, "b.nml", SQUID)
    form.button.click()
    box.value = "5"
    choose(form, "c.nml", with_threshold("-30mV"))
    form.button.click()
    box.value = "-10"
    form.button.click()
    assert "The file counts a spike at -30 mV" in form.text.value
    assert reported == [-20, 0, -30, -10]


def test_a_file_that_first_needs_an_answer_still_gives_its_threshold(reported):
    form = chapter12.Upload()
    choose(form, "a.nml", edited('conductance="20pS"', "", text=with_threshold("-20mV")))
    form.fields["unitary"].value = "20"
    form.button.click()
    assert reported == [-20]


@pytest.mark.parametrize(
    ("size", "message"), [(12_000_000, "was not read.*8 MB"), (2_000_000, "did not arrive")]
)
def test_a_lost_upload_never_gets_the_report_of_the_one_before(reported, size, message):
    form = chapter12.Upload()
    choose(form, "first.nml", SQUID)
    stuck = form.file
    announce(form, "lost.nml", size)
    assert "first.nml" not in form.text.value
    for _ in range(2):
        form.button.click()
        assert re.search(rf"lost\.nml {message}", form.text.value)
    assert reported == []
    assert stuck not in form.children
    choose(form, "next.nml", SQUID)
    form.button.click()
    assert re.match(r"<b>next\.nml</b>.*Found", form.text.value, re.DOTALL)
