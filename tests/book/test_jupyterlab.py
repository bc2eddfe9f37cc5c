"""Chapters and their forms, driven in a real JupyterLab as a reader would."""

import json
import os
import re
import shutil
import subprocess
import sys
import time
from pathlib import Path

import nbformat
import pytest
from playwright.sync_api import expect

from tests.patch.neuroml.documents import K_DENSITY, SQUID, edited, with_threshold

ROOT = Path(__file__).parents[2]
CLEAR = "Edit", "Clear Outputs of All Cells"
RUN = "Run", "Run All Cells"


@pytest.fixture(scope="module")
def server(browser, tmp_path_factory):
    """Serve a copy of the book in JupyterLab."""
    folder = tmp_path_factory.mktemp("lab")
    shutil.copytree(ROOT / "book", folder / "book")
    homes = {f"JUPYTER_{name}_DIR": str(folder / name) for name in ("CONFIG", "DATA", "RUNTIME")}
    # Or Lab would ask at every page whether it needs rebuilding, which takes seconds.
    (folder / "CONFIG/labconfig").mkdir(parents=True)
    (folder / "CONFIG/labconfig/page_config.json").write_text('{"buildCheck": false}')
    command = [
        sys.executable, "-m", "jupyterlab", "--no-browser", "--allow-root", "--ip=127.0.0.1",
        "--port=0", "--LabApp.news_url=None", "--LabApp.extension_manager=readonly",
        "--LabApp.check_for_updates_class=jupyterlab.NeverCheckForUpdate", folder / "book",
    ]  # fmt: skip
    with subprocess.Popen(command, env=os.environ | homes) as process:
        try:
            deadline = time.monotonic() + 120
            while not list(folder.glob("RUNTIME/jpserver-*.html")):  # written after the .json
                assert process.poll() is None
                assert time.monotonic() < deadline
                time.sleep(0.2)
            yield json.loads(next(folder.glob("RUNTIME/jpserver-*.json")).read_text())
        finally:
            process.terminate()


@pytest.fixture
def choose_from_menus(tab, server):
    """Open a notebook in a window so many pixels high, since Lab draws only what is seen."""

    def choose(name, height, *choices):
        tab.set_viewport_size({"width": 1100, "height": height})
        tab.goto(f"{server['url']}doc/tree/{name}.ipynb?token={server['token']}&reset")
        expect(tab.locator("#jp-main-statusbar")).to_contain_text("Idle")
        for menu, item in choices:
            tab.get_by_role("menuitem", name=menu, exact=True).click()
            tab.locator(f".lm-Menu-itemLabel:text-is('{item}')").click()

    return choose


@pytest.fixture
def run_all(tab, choose_from_menus):
    def run(name, widget):
        choose_from_menus(name, 9000, CLEAR, RUN)
        expect(tab.locator(widget)).to_be_visible()
        expect(tab.locator(".jp-InputPrompt", has_text="*")).to_have_count(0)
        trouble = tab.locator(".jp-OutputArea-output", has_text=re.compile("Traceback|Warning"))
        assert trouble.all_inner_texts() == []
        raw = re.compile(r"\$|\\[a-z]{3}|\{\w+\}|:::")
        expect(tab.locator(".jp-RenderedMarkdown:visible", has_text=raw)).to_have_count(0)
        expect(tab.locator("mjx-container").first).to_be_visible()
        assert tab.locator("mjx-merror").count() == 0
        return tab

    return run


def test_a_chapter_runs_and_its_slider_and_solutions_work(run_all):
    tab = run_all("01_model", ".widget-slider")
    picture = tab.locator("img.widget-image").last
    picture.evaluate("image => image.decode()")
    before, source = picture.screenshot(), picture.get_attribute("src")
    tab.locator(".widget-slider .noUi-handle").press("End")
    expect(picture).not_to_have_attribute("src", source)
    picture.evaluate("image => image.decode()")
    assert picture.screenshot() != before

    answer = tab.get_by_text("from the rates:    0.1376")
    expect(answer).to_be_hidden()
    tab.get_by_text("cells hidden").first.click()
    expect(answer).to_be_visible()


def keep_cells(server, name, *beginnings):
    """Drop the code that nbval runs and these tests do not need, from the server's copy."""
    path = Path(server["root_dir"], f"{name}.ipynb")
    notebook = nbformat.read(path, 4)
    notebook.cells = [
        cell
        for cell in notebook.cells
        if cell.cell_type != "code" or cell.source.startswith(beginnings)
    ]
    nbformat.write(notebook, path)


def test_your_own_neuron_answers_and_declines(run_all, server):
    keep_cells(server, "09_your_neuron", "import", "neuron =", "spike_mv =", "show.Controls")
    tab = run_all("09_your_neuron", "button:text-is('Compute')")
    note, text = tab.locator(".widget-html-content").all()
    expect(note).to_contain_text("The K gate is the letter's")

    def compute(label, value):
        tab.get_by_label(label).fill(value)
        tab.get_by_label(label).press("Tab")
        tab.get_by_role("button", name="Compute").click()

    picture = tab.locator("img.widget-image:visible")
    expect(picture).to_have_count(0)
    compute("K channels", "10")
    expect(text).to_contain_text(re.compile(r"Φ/ε = 2\.\d.*times the theory"))
    expect(picture).to_have_count(1)
    compute("G Na", "1")
    expect(text).to_contain_text("not excitable")
    compute("K channels", "-3")
    expect(text).to_contain_text("“K channels” = -3.0 is not allowed; enter a whole number")
    tab.get_by_label("K channels").fill("12")
    tab.get_by_label("K channels").press("Tab")
    expect(tab.get_by_text("Out of date: press Compute.")).to_be_visible()


FORM = """import mlnoise as ml
from mlnoise.plots import chapter9
chapter9.Controls(ml.MorrisLecar.from_physical(g_na=1))"""
BAR = """import pathlib, time
from mlnoise._core._progress import Progress
bar = Progress(10, "trials", None)
while not pathlib.Path("seen").exists():
    bar.show(3)
    time.sleep(0.1)
bar.close()"""


def test_a_browser_misreads_no_box_and_keeps_no_trace_of_a_bar(tab, server, choose_from_menus):
    folder = Path(server["root_dir"])
    cells = [nbformat.v4.new_code_cell(source) for source in (BAR, FORM)]
    kernel = {"kernelspec": {"name": "python3", "display_name": "Python 3"}}
    nbformat.write(nbformat.v4.new_notebook(cells=cells, metadata=kernel), folder / "boxes.ipynb")
    choose_from_menus("boxes", 2000, RUN)

    under_bar = tab.locator(".jp-OutputArea").first
    expect(under_bar).to_contain_text("3/10 trials")
    (folder / "seen").touch()
    expect(tab.get_by_role("button", name="Compute")).to_be_visible()
    expect(under_bar).to_have_text("")
    assert tab.locator("[data-mime-type='application/vnd.jupyter.stderr']").count() == 0

    text = tab.locator(".widget-html-content").last

    def compute(label, keys):
        box = tab.get_by_label(label)
        box.select_text()
        box.press_sequentially(keys)
        tab.get_by_role("button", name="Compute").click()  # straight from the box
        return box

    for keys in ("0,04", "1 5"):
        expect(compute("K rate", keys)).to_have_value(keys)
        expect(text).to_contain_text(f"“K rate (1/ms)” holds “{keys}”, which is not")
    box = tab.get_by_label("K rate")
    box.select_text()
    tab.keyboard.insert_text("−1.2")  # as a paste does
    tab.get_by_role("button", name="Compute").click()
    expect(text).to_contain_text("“K rate (1/ms)” = -1.2 is not positive")
    expect(compute("K rate", "0.040")).to_have_value("0.04")
    expect(text).to_contain_text(re.compile("^Steady state.*too weak"))


def test_files_that_are_uploaded_get_their_own_reports(tab, server, choose_from_menus, tmp_path):
    # The chapter's imports and its form, without the rest.
    notebook = nbformat.read(ROOT / "book/12_published_neuron.ipynb", 4)
    code = [cell for cell in notebook.cells if cell.cell_type == "code"]
    notebook.cells = [code[0], *(cell for cell in code if "Upload" in cell.source)]
    notebook.metadata.pop("widgets", None)
    notebook.cells[1].outputs = []
    nbformat.write(notebook, Path(server["root_dir"]) / "upload.ipynb")

    choose_from_menus("upload", 2000, RUN)
    text = tab.locator(".widget-html-content")

    def upload(name, content):
        with tab.expect_file_chooser(timeout=180_000) as chooser:
            tab.locator("button.widget-upload").click(timeout=180_000)
        (tmp_path / name).write_bytes(content)
        chooser.value.set_files(tmp_path / name)

    upload("ghk.nml", edited(K_DENSITY, '<channelDensityGHK id="ca"/>').encode())
    expect(text).to_contain_text(re.compile(r"ghk\.nml, line \d+: <channelDensityGHK"))
    upload("first.nml", SQUID.encode())
    expect(text).to_contain_text(re.compile(r"^first\.nml.*Now press Report", re.DOTALL))
    upload("network.nml", SQUID.encode().ljust(12_000_000))  # past the socket's 10 MiB
    expect(text).to_contain_text(re.compile(r"^network\.nml was not read.*8 MB"))
    expect(tab.locator("button.widget-upload")).to_contain_text("(0)")
    upload("squid.nml", with_threshold("-20mV").encode("utf-16"))
    expect(text).to_contain_text(re.compile(r"^squid\.nml.*na +18,850.*press Report", re.DOTALL))
    expect(tab.get_by_label("Spike at (mV)")).to_have_value("-20")
    tab.get_by_label("Simulate for (s)").fill("0")
    tab.get_by_role("button", name="Report").click()
    expect(text).to_contain_text(re.compile(r"once a minute at −0\.\d+ µA/cm².*To blame: k"))
    expect(text).to_contain_text(re.compile(r"^squid\.nml"))
    expect(tab.locator("img.widget-image:visible")).to_have_count(1)
