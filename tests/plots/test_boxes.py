"""Numbers as they are typed into a form."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

import mlnoise as ml
from mlnoise.plots import _boxes, chapter9

UNCLEAR = ["0,04", "1,000", "1 5", "1_5", "1.2.3", "- 1", "--1", "2 mV", "1e", "nan", "inf", "٣"]


@given(st.floats(allow_nan=False, allow_infinity=False), st.sampled_from("-−–"))
def test_a_number_reads_back_with_any_minus_sign(value, minus):
    assert _boxes.number_in(f"\N{NO-BREAK SPACE}{value!r} ".replace("-", minus)) == value


@pytest.mark.parametrize("text", [*UNCLEAR, ""])
def test_what_is_no_plain_number_is_refused_by_its_box(text):
    controls = chapter9.Controls(ml.MorrisLecar())
    controls.fields["beta_k"].set_state({"value": text})  # as the browser sends it
    controls.button.click()
    problem = f"holds “{text}”, which is not a plain number" if text else "is empty"
    assert f"“K rate (1/ms)” {problem}" in controls.text.value


@pytest.mark.parametrize("text", [*UNCLEAR, "k=", "k=2, k=3", "k=1 na=2"])
def test_nor_is_it_read_by_name(text):
    with pytest.raises(ValueError, match=r"^unitary "):
        _boxes.number_or_numbers("unitary", text if "=" in text else f"k={text}")


@pytest.mark.parametrize("text", ["na=20, k=1.5", "unitary={'na': 20, \"k\": 15e−1,}"])
def test_numbers_by_name(text):
    assert _boxes.number_or_numbers("unitary", text) == {"na": 20, "k": 1.5}
