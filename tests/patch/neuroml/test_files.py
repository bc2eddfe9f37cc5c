"""NeuroML as files: includes, encodings, limits and damage."""

import os
import random
import re
import socket
import warnings

import pytest

from mlnoise import patch
from mlnoise.patch._neuroml import NeuroMLError, read_neuroml
from tests.patch.neuroml.documents import (
    CELL,
    CHANNELS,
    K_DENSITY,
    REGULAR_SPIKING,
    SQUID,
    component_type,
    contents,
    derived,
    document,
    edited,
    read,
)
from tests.patch.neuroml.gates import CHAIN


def write(folder, **texts):
    for name, text in texts.items():
        path = folder / f"{name.replace('__', '/')}.nml"
        path.parent.mkdir(exist_ok=True)
        path.write_text(text, "utf-8")


def include(name):
    return f'<include href="{name}"/>'


def test_includes_are_relative_to_their_file_and_read_once(tmp_path):
    write(
        tmp_path,
        cells__a=document(include("../parts/b.nml"), include(r"..\parts\c.nml"), CELL),
        parts__b=document(include("c.nml"), '<Include file="Cells.xml"/>'),
        parts__c=document(CHANNELS),
    )
    assert contents(read_neuroml(tmp_path / "cells/a.nml")) == contents(read())


def test_an_include_with_a_slash_in_front_is_found_beside_the_cell(tmp_path):
    write(tmp_path, a=document(include("/its_parts/b.nml"), CELL), its_parts__b=document(CHANNELS))
    assert read_neuroml(tmp_path / "a.nml") == read()


def test_an_include_that_fits_two_different_files_is_doubted(tmp_path):
    write(
        tmp_path,
        a=document(include("parts/b.nml"), CELL),
        parts__b=document(include("c.nml")),
        parts__c=document(CHANNELS),
        c=document(CHANNELS),
    )
    assert read_neuroml(tmp_path / "a.nml") == read()
    write(tmp_path, c=document(CHANNELS.replace("20pS", "5pS")))
    with pytest.warns(UserWarning, match=r"fits two files.*parts.c\.nml is read"):
        assert read_neuroml(tmp_path / "a.nml") == read()


def test_bad_includes_are_named(tmp_path, monkeypatch):
    monkeypatch.setattr(socket, "socket", None)
    write(
        tmp_path,
        b=document(include("a.nml")),
        **{f"n{i}": document(include(f"n{i + 1}.nml")) for i in range(60)},
    )
    cases = {
        "b.nml": r"cycle of includes, a\.nml → b\.nml → a\.nml",
        "gone.nml": r'href="gone\.nml"> is missing',
        "https://example.invalid/k.nml": "nothing is fetched",
        "n0.nml": "50 deep",
        ".": "is missing",
    }
    if hasattr(os, "mkfifo"):
        os.mkfifo(tmp_path / "pipe")  # opening it would wait for ever
        cases["pipe"] = "is missing"
    for target, message in cases.items():
        write(tmp_path, a=document(include(target), CHANNELS, CELL))
        with pytest.raises(NeuroMLError, match=message):
            read_neuroml(tmp_path / "a.nml")
    with pytest.raises(NeuroMLError, match="in no folder"):
        read(document(include(tmp_path / "b.nml"), CELL))


def test_entities_are_never_expanded(tmp_path):
    write(tmp_path, other=CHANNELS)
    for declaration in (
        f'[<!ENTITY x SYSTEM "{(tmp_path / "other.nml").as_uri()}">]',
        '[<!ENTITY y "y"><!ENTITY x "&y;&y;">]',
        'SYSTEM "other.nml"',
    ):
        with pytest.raises(NeuroMLError, match=r"DOCTYPE.*never expanded"):
            read(f"<!DOCTYPE neuroml {declaration}>" + document("&x;", CELL))


def test_the_limits_refuse():
    many = "".join(K_DENSITY.replace("ks", f"k{i}") for i in range(101))
    leak = '<channelDensity ionChannel="leak" condDensity="1 S_per_m2" erev="0mV"/>'
    busy = component_type("HHExpRate", "baseHHRate", derived("r", "rate" + "+0" * 900))
    for text, message in {
        document(" " * 8_000_000): "8 MB",
        document("<a/>" * 100_000): "100,000 elements",
        edited("<cell", component_type("HHExpRate", "baseHHRate", *CHAIN) + "<cell"): "500 names",
        document("<a>" * 50): "nested deeper",
        edited(K_DENSITY, many): "500 states",
        edited(K_DENSITY, many, "<cell", busy + "<cell"): "20,000 operations",
        edited(K_DENSITY, K_DENSITY + leak * 51_000): "100,000 tokens",
    }.items():
        with pytest.raises(NeuroMLError, match=message):
            read(text)


PREFIXED = re.sub("<(/?)", r"<\1n:", SQUID).replace("xmlns=", "xmlns:n=")


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"]
)
def test_encodings_line_ends_and_prefixes_change_nothing(encoding):
    expected = contents(read())
    for text in (SQUID, PREFIXED, SQUID.replace("\n", "\r\n"), SQUID.replace("\n", "\r")):
        for head in ("", '\n<?xml version="1.0" encoding="UTF-8"?><!DOCTYPE neuroml>'):
            assert contents(read((head + text).encode(encoding))) == expected


def test_a_damaged_file_is_read_or_refused_cleanly():
    text, rng = REGULAR_SPIKING.read_text("utf-8"), random.Random(0)
    values = [*re.finditer(r'(?<==")[^"]*(?=")', text), *re.finditer(r"<\w+ [^<>]*/>", text)]
    replacements = ["", "0", "-1", "1e308", "0mV", "1e-300ms", "nan", "v", *(m[0] for m in values)]
    outcomes = set()
    for spot in rng.choices(values, k=100):
        damaged = text[: spot.start()] + rng.choice(replacements[: rng.choice([8, 999])])
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)
            try:
                outcomes.add(type(read(damaged + text[spot.end() :])))
            except NeuroMLError:
                outcomes.add(NeuroMLError)
    assert outcomes == {patch.Patch, NeuroMLError}
