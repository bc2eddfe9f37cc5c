"""The site's Sphinx extensions, on a one-page book."""

import os
import re
import runpy
import shutil
import subprocess
import sysconfig
from pathlib import Path

import nbformat
import pytest
from nbformat.v4 import new_code_cell, new_markdown_cell, new_notebook, new_output

ROOT = Path(__file__).parents[2]
VARIABLES = ("REPOSITORY_URL", "GITHUB_REPOSITORY", "GITHUB_SERVER_URL", "GITHUB_REF_NAME")


# These are fixtures so that only the process that runs this file imports Sphinx.
@pytest.fixture(scope="module")
def find_repository():
    return runpy.run_path(str(ROOT / "book/_ext/repository.py"))["find_repository"]


@pytest.fixture(scope="module")
def compared():
    return runpy.run_path(str(ROOT / "book/_ext/outputs.py"))["compared"]


@pytest.fixture(autouse=True)
def nothing_inherited(monkeypatch, tmp_path):
    for name in (*VARIABLES, "MLNOISE_CHECK_OUTPUTS", "MLNOISE_STORED_OUTPUTS"):
        monkeypatch.delenv(name, raising=False)
    subprocess.run(["git", "init", "-q", "-b", "trunk", tmp_path], check=True)


def build(folder, *cells, target="book", **variables):
    if not shutil.which("make"):
        pytest.skip("needs make")
    for name in ("_ext", "_static"):
        shutil.copytree(ROOT / "book" / name, folder / "book" / name)
    for name in ("Makefile", "_config.yml", "book/references.bib"):
        shutil.copy(ROOT / name, folder / name)
    (folder / "_toc.yml").write_text("format: jb-book\nroot: book/page\n")
    kernel = {"kernelspec": {"name": "python3", "display_name": "Python 3", "language": "python"}}
    nbformat.write(new_notebook(cells=list(cells), metadata=kernel), folder / "book/page.ipynb")
    command = ["make", "-C", folder, target, f"BIN={sysconfig.get_path('scripts')}", "READY="]
    run = subprocess.run(command, env=os.environ | variables, capture_output=True, text=True)
    return run, (folder / "_build/html/book/page.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("remote", "found"),
    [
        ("git@github.com:owner/name.git", ("https://github.com/owner/name", "trunk")),
        ("https://user:secret@github.com/owner/name", ("https://github.com/owner/name", "trunk")),
        ("https://notgithub.com/owner/name", None),
        ("/a/local/folder", None),
    ],
)
def test_the_repository_comes_from_the_remote(find_repository, tmp_path, remote, found):
    subprocess.run(["git", "-C", tmp_path, "remote", "add", "origin", remote], check=True)
    assert find_repository(tmp_path) == found


def test_a_bad_repository_url_is_refused(find_repository, tmp_path, monkeypatch):
    monkeypatch.setenv("REPOSITORY_URL", "owner/name")
    with pytest.raises(ValueError, match="REPOSITORY_URL"):
        find_repository(tmp_path)


def test_make_site_shows_stored_outputs_and_a_fork_gets_its_own_binder_button(tmp_path):
    stored = new_code_cell("print('computed'.upper())", outputs=[printed("STORED\n")])
    cells = new_markdown_cell("# Page\n\n[Top](page.ipynb#page)"), stored
    fork = {"GITHUB_REPOSITORY": "owner/fork", "GITHUB_REF_NAME": "main"}
    run, html = build(tmp_path, *cells, target="site", **fork)
    assert run.returncode == 0, run.stderr
    assert re.findall("STORED|COMPUTED", html) == ["STORED"]
    assert "https://mybinder.org/v2/gh/owner/fork/main?urlpath=lab/tree/book/page.ipynb" in html
    download = nbformat.read(tmp_path / "_build/html/_sources/book/page.ipynb", 4)
    assert "mlnoise[chapters] @ git+https://github.com/owner/fork@main" in download.cells[0].source
    online = "https://github.com/owner/fork/blob/main/book/page.ipynb#page"
    assert download.cells[1].source == f"# Page\n\n[Top]({online})"


def test_mistakes_fail_the_build_and_an_unknown_repository_gets_no_buttons(tmp_path):
    run, html = build(
        tmp_path,
        new_markdown_cell(
            "# 10. Page\n\nSee Figure 10.7, Chapter 10, Chapter 13 and Nobody (1999)."
        ),
        new_markdown_cell("$$\nx \\tag{10.2}\n$$"),
        new_markdown_cell("See [the top](page.ipynb)."),
        new_code_cell("import ipywidgets\nipywidgets.IntSlider()"),
        new_code_cell("print('computed'.upper())", outputs=[printed("STORED\n")]),
    )
    assert run.returncode != 0
    assert re.findall("STORED|COMPUTED", html) == ["COMPUTED"]
    for warning in (
        "figure-10-7",
        "chapter-13",
        "nobody1999",
        "10.2 is number 1",
        "needs a kernel",
    ):
        assert warning in run.stderr
    assert "chapter-10" not in run.stderr
    assert "mybinder" not in html
    assert "github.com" not in html
    download = nbformat.read(tmp_path / "_build/html/_sources/book/page.ipynb", 4)
    assert '%pip install "./mlnoise.zip[chapters]"' in download.cells[0].source
    assert download.cells[3].source == "See *the top* (in the book)."


def printed(text, name="stdout"):
    return new_output("stream", name=name, text=text)


def shown(kind, value):
    return new_output("display_data", {kind: value})


def test_the_portable_build_fails_on_each_changed_output_and_no_other(tmp_path):
    def cell(source, *outputs, tags=()):
        return new_code_cell(source, outputs=list(outputs), metadata={"tags": list(tags)})

    settings = "NUMBA_CPU_NAME", "NUMBA_NUM_THREADS", "OMP_NUM_THREADS"
    run, _ = build(
        tmp_path,
        new_markdown_cell("# Page"),
        cell(f"import os; print(*map(os.getenv, {settings}))", printed("generic 1 1\n")),
        cell("print(1, end=' ', flush=True); print(2); print()", printed("1 2\n\n")),
        cell("print(0.061)", printed("0.060\n")),
        cell("2", shown("text/plain", "1"), tags=["remove-output"]),
        cell("print(1)", printed("1\n"), tags=["skip-execution"]),
        cell("print(1)"),
        target="portable",
    )
    assert run.returncode != 0
    assert re.findall(r"Cell \[(\d)\] differs", run.stderr) == ["3", "4", "5", "6"]
    assert "-stdout: '0.060\\n'\n+stdout: '0.061\\n'" in run.stderr


@pytest.mark.parametrize(
    ("stored", "built", "same"),
    [
        ([printed("ab\n")], [printed("a"), printed("b\n")], True),
        ([shown("image/png", "AAAA")], [shown("image/png", "BBBB")], True),
        ([printed("a\n")], [printed("a \n")], False),
        ([printed("a\n")], [printed("a\n", "stderr")], False),
        ([shown("text/markdown", "1")], [shown("text/markdown", "2")], False),
        ([shown("text/html", "1")], [shown("text/latex", "1")], False),
        ([shown("text/plain", "1")], [shown("text/plain", "1")] * 2, False),
        ([], [new_output("error", ename="ValueError", evalue="", traceback=[])], False),
    ],
)
def test_outputs_are_compared_as_nbval_compares_them(compared, stored, built, same):
    assert (compared(stored) == compared(built)) == same
