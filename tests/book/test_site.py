"""The built site, in a real Chromium that can reach nothing but the site itself."""

import functools
import json
import re
import threading
import zipfile
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from urllib.parse import unquote, urljoin, urlsplit

import nbformat
import pytest
from bs4 import BeautifulSoup
from playwright.sync_api import expect

ROOT = Path(__file__).parents[2]
PAGES = re.findall(r"(?:root|file): (\S+)", (ROOT / "_toc.yml").read_text("utf-8"))
NOTEBOOKS = [name for name in PAGES if (ROOT / f"{name}.ipynb").exists()]
OVERFLOW = (ROOT / "tests/book/overflow.js").read_text("utf-8")
CONTRAST = (ROOT / "tests/book/contrast.js").read_text("utf-8")
SHOWN = (ROOT / "tests/book/shown.js").read_text("utf-8")
DESKTOP, PHONE = {"width": 1280, "height": 900}, {"width": 360, "height": 740}


class QuietHandler(SimpleHTTPRequestHandler):
    def log_message(self, *_):
        pass


@pytest.fixture(scope="module")
def address(site):
    # Served from a subfolder, as on GitHub Pages.
    handler = functools.partial(QuietHandler, directory=site.parent)
    with ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}/{site.name}"
        server.shutdown()


@pytest.fixture
def visit(tab, address):
    """Open a page. The test fails on a script error, a missing file or any outside request."""
    problems = []

    def note_outside(request):
        if not request.url.startswith((address, "data:", "blob:")):
            problems.append(f"outside request: {request.url}")

    listeners = {
        "request": note_outside,
        "pageerror": lambda error: problems.append(str(error)),
        "response": lambda reply: reply.status >= 400 and problems.append(reply.url),
    }
    for event, listener in listeners.items():
        tab.on(event, listener)

    def open_page(name, size=DESKTOP, suffix=""):
        tab.set_viewport_size(size)
        tab.goto(f"{address}/{name}.html{suffix}")
        tab.evaluate("window.MathJax?.startup?.promise")
        return tab

    open_page.problems = problems
    yield open_page
    for event, listener in listeners.items():
        tab.remove_listener(event, listener)
    assert not problems


def test_a_visit_notices_an_outside_request_a_missing_file_and_a_script_error(visit, address):
    tab = visit("book/notation")
    outside = address.rpartition("/")[0] + "/outside"  # on the same server, but not in the site
    for url in (outside, f"{address}/missing"):
        tab.evaluate("url => fetch(url).then(() => null)", url)
    with tab.expect_event("pageerror"):
        tab.evaluate("setTimeout(() => { throw Error('on purpose') })")
    expected = [f"outside request: {outside}", outside, f"{address}/missing", "on purpose"]
    assert visit.problems == expected
    visit.problems.clear()


def unfold(tab):
    tab.evaluate("document.querySelectorAll('article details').forEach(d => d.open = true)")


@pytest.mark.parametrize("name", PAGES)
def test_a_page_renders_fits_and_works_on_a_desktop(visit, name):
    tab = visit(name)  # once for all three checks, since typesetting a page takes seconds
    unfold(tab)
    check_maths_and_pictures(tab)
    check_nothing_is_cut_off(tab)
    if name in NOTEBOOKS:
        check_every_step_of_every_slider_changes_its_picture(tab, name)


@pytest.mark.parametrize("name", PAGES)
def test_a_page_fits_a_phone(visit, name):
    tab = visit(name, PHONE)
    unfold(tab)
    check_nothing_is_cut_off(tab)


def test_the_source_pages_with_the_longest_titles_fit_a_phone(visit, site):
    pages = [path.relative_to(site).with_suffix("") for path in site.glob("_modules/**/*.html")]
    longest = max(pages, key=lambda page: len(str(page))), max(pages, key=lambda p: len(p.name))
    for page in (*longest, Path("_modules/index")):
        tab = visit(page.as_posix(), PHONE)
        check_nothing_is_cut_off(tab)
        assert tab.locator("article h1").evaluate("h1 => h1.scrollWidth <= h1.clientWidth")


def check_maths_and_pictures(tab):
    assert tab.locator("article .math:not(:has(mjx-container))").all_inner_texts() == []
    assert tab.locator("mjx-merror, mjx-mtext[style*='red']").all_inner_texts() == []
    prose = tab.locator("article :is(p, td, li):not(:has(code))").all_inner_texts()
    assert [text for text in prose if re.search(r"\$|\\[a-z]{3}|:[a-z]+:`", text)] == []
    measure = "image => image.decode().then(() => [image.naturalWidth, image.alt])"
    images = tab.locator("article img").evaluate_all(f"all => Promise.all(all.map({measure}))")
    for width, alt in images:
        assert width > 0
        assert len(alt.split()) > 3


def check_nothing_is_cut_off(tab):
    assert tab.evaluate("document.documentElement.scrollWidth") <= tab.viewport_size["width"]
    assert tab.evaluate(OVERFLOW) == []


def test_that_check_sees_each_kind_of_fault(visit):
    tab = visit("book/01_model", PHONE)
    cells = f"<td>{'wide' * 30}<td style='word-break: break-all'>broken"
    tab.locator("article p").first.evaluate("(p, x) => p.outerHTML = `<table>${x}</table>`", cells)
    tab.locator("#equation-1-1").evaluate("equation => equation.style.fontSize = '3em'")
    tab.locator(".cell_output pre").first.evaluate("output => output.style.fontSize = '8px'")
    tab.locator(".slider input").first.evaluate("track => track.style.maxWidth = '98px'")
    found = str(tab.evaluate(OVERFLOW))
    for problem in ("wide: wide", "wide: equation-1-1", "word: broken", "tiny", "short track"):
        assert problem in found


def check_every_step_of_every_slider_changes_its_picture(tab, name):
    stored = json.loads((ROOT / f"{name}.ipynb").read_text(encoding="utf-8"))
    outputs = [out.get("data", {}) for cell in stored["cells"] for out in cell.get("outputs", [])]
    expected = sum(data.get("text/plain") == ["<Interactive figure>"] for data in outputs)
    assert tab.locator("div.slider").count() == expected
    for figure in tab.locator("div.slider").all():
        image = figure.locator("img")
        for control in figure.locator("input").all():
            opening, seen = control.input_value(), []
            steps = int(control.get_attribute("max"))
            control.press("Home")
            seen.append(control.evaluate(SHOWN))
            first_on_screen = image.screenshot()
            for _ in range(steps):
                tab.keyboard.press("ArrowRight")
                seen.append(control.evaluate(SHOWN))
            assert image.screenshot() != first_on_screen
            pictures, labels = zip(*seen, strict=True)
            assert len(set(pictures)) == len(set(labels)) == len(seen), labels
            control.fill(opening)


def test_a_screen_reader_is_told_a_sliders_name_and_value_from_the_start(visit):
    tab = visit("book/02_operators")
    control = tab.get_by_role("slider", name="Time (ms)", exact=True)
    expect(control).to_have_attribute("aria-valuetext", "0.01")
    control.press("End")
    expect(control).to_have_attribute("aria-valuetext", "300")
    expect(tab.get_by_role("status").filter(has_text="300")).to_have_count(0)  # told only once


def test_a_slider_with_no_connection_keeps_a_picture_and_says_so_until_it_is_back(visit, tab):
    tools = tab.context.new_cdp_session(tab)  # other tests have fetched the frames
    tools.send("Network.enable")
    tools.send("Network.clearBrowserCache")
    tools.detach()
    visit("book/02_operators")
    figure = tab.locator("div.slider").last  # far down, so its frames are not fetched yet
    image, notice = figure.locator("img"), figure.get_by_role("status")
    opening = image.get_attribute("src")
    tab.context.set_offline(True)
    for key in ("End", "ArrowLeft"):
        figure.locator("input").last.press(key)
        expect(notice).to_contain_text("could not be loaded")
        expect(image).to_have_attribute("src", opening)
        expect(image).to_have_css("opacity", "0.3")
        assert image.evaluate("image => image.decode().then(() => image.naturalWidth)") > 0
    tab.context.set_offline(False)
    expect(notice).to_be_empty()
    expect(image).to_have_css("opacity", "1")
    assert image.get_attribute("src") == json.loads(figure.get_attribute("data-frames"))[4]


def test_a_quoted_warning_wraps_on_a_phone_and_does_not_shrink(visit):
    quote = visit("book/13_at_the_bench", PHONE).locator(".cell_output pre", has_text="needs about")
    expect(quote).to_have_css("font-size", "11.2px")
    assert "\n" not in quote.inner_text().strip()  # or every other line would be a stub


def test_a_solution_unfolds(visit):
    solution = visit("book/01_model").locator("details.solution").first
    expect(solution.locator(".cell_output")).to_be_hidden()
    solution.locator("summary").click()
    expect(solution.locator(".cell_output")).to_be_visible()


def test_a_printed_page_includes_its_solutions(visit):
    tab = visit("book/01_model")
    tab.evaluate("""addEventListener("beforeprint", () => {
        window.printed = [...document.querySelectorAll("details.solution")].map(d => d.open)
    })""")
    tab.pdf()
    assert set(tab.evaluate("printed")) == {True}
    expect(tab.locator("details.solution[open]")).to_have_count(0)


def test_the_api_and_each_chapter_link_to_their_code(visit, site):
    tab = visit("book/api")
    entries = tab.locator("dl.py:is(.function, .class) > dt")
    assert entries.filter(has_not_text="[source]").all_inner_texts() == []
    tab.locator("dt[id='mlnoise.simulate'] .viewcode-link").click()
    expect(tab.locator("article #simulate")).to_contain_text("def simulate(")
    for name in NOTEBOOKS:
        imports = re.findall(r"from mlnoise\.plots.*", (ROOT / f"{name}.ipynb").read_text("utf-8"))
        for module in re.findall(r"chapter\d+|front", str(imports)):
            assert f"/plots/{module}.html" in (site / f"{name}.html").read_text("utf-8")
    visit("book/05_caustic").locator(".plotting-code a").first.click()
    expect(tab.locator("article pre")).to_contain_text("def two_routes(")


@pytest.mark.parametrize("name", PAGES)
def test_a_page_has_a_description(site, name):
    page = BeautifulSoup((site / f"{name}.html").read_text("utf-8"), "html.parser")
    assert "ion channels" in page.find("meta", attrs={"name": "description"})["content"]


def test_a_downloaded_notebook_says_how_to_install_the_package_and_the_site_has_it(site):
    for name in NOTEBOOKS:
        copy, original = (nbformat.read(f / f"{name}.ipynb", 4) for f in (site / "_sources", ROOT))
        assert "%pip install" in copy.cells[0].source
        assert "reload the page" in copy.cells[0].source
        for cell, source in zip(copy.cells[1:], original.cells, strict=True):
            if cell.cell_type == "markdown" and "](" in source.source:
                assert (
                    re.findall(r"\]\((?!https?:|#)\S+", cell.source) == []
                )  # it has no neighbours
            else:
                assert cell == source
    with zipfile.ZipFile(site / "mlnoise.zip") as archive:
        packed = {ROOT / name.removeprefix("mlnoise/") for name in archive.namelist()}
    assert packed >= {ROOT / "pyproject.toml", *ROOT.glob("mlnoise/**/*.py")}


def test_every_link_on_every_page_leads_somewhere_under_a_sub_path(site):
    pages = {
        f"/name/{path.relative_to(site).as_posix()}": path.read_text("utf-8")
        for path in site.rglob("*.html")
        if "_static" not in path.parts
    }
    files = {f"/name/{path.relative_to(site).as_posix()}" for path in site.rglob("*")}
    anchors = {page: {"", *re.findall(r'\sid="([^"]*)"', html)} for page, html in pages.items()}
    links = {
        (page, link)
        for page, html in pages.items()
        for link in re.findall(r'<[^<>]*\s(?:href|src)="([^"]*)"', html)
    }
    assert len(links) > 20 * len(pages)
    broken = []
    for page, link in sorted(links):
        url = urlsplit(urljoin(page, link))
        path, anchor = unquote(url.path), unquote(url.fragment)
        if not url.scheme and (path not in files or anchor not in anchors.get(path, {""})):
            broken.append((page, link))
    assert not broken


def test_source_and_docs_links_lead_back_to_each_other(site):
    api = BeautifulSoup((site / "book/api.html").read_text("utf-8"), "html.parser")
    sources = {
        link.find_parent("dt")["id"]: link["href"] for link in api.select("a:has(.viewcode-link)")
    }
    pattern = r'id="([^"]*)">\s*<a class="viewcode-back" href="[^"]*api.html#([^"]*)"'
    docs = {
        f"../{path.relative_to(site).as_posix()}#{block}": entry
        for path in site.glob("_modules/**/*.html")
        for block, entry in re.findall(pattern, path.read_text("utf-8"))
    }
    assert docs.keys() == set(sources.values())
    assert [block for block, entry in docs.items() if sources.get(entry) != block] == []


def test_citations_name_an_author_and_a_year_since_the_bibliography_shows_no_numbers(site):
    pattern = r'<a [^>]*href="bibliography.html#[^>]*>(.*?)</a>'
    pages = [(site / f"{name}.html").read_text("utf-8") for name in PAGES]
    cited = [text for page in pages for text in re.findall(pattern, page)]
    assert cited
    assert [text for text in cited if not re.search(r"(19|20)\d\d", text)] == []


def test_a_reference_leads_to_its_equation_in_another_chapter(visit):
    tab = visit("book/02_operators")
    tab.get_by_role("link", name="Eq. (1.4)").first.click()
    expect(tab.locator("#equation-1-4")).to_be_in_viewport()


def test_search_finds_a_chapter(visit):
    tab = visit("book/index")
    expect(tab.locator(".search-button__button:visible")).to_have_count(1)
    tab.locator(".search-button__button:visible").click()
    tab.locator("input[type=search]:visible").fill("tridiagonal")
    tab.keyboard.press("Enter")
    tab.locator("#search-results a", has_text="The jump operators").first.click()
    expect(tab.locator("article h1")).to_contain_text("The jump operators")
    first = tab.locator("article .highlighted").first
    expect(first).to_have_text("tridiagonal")
    expect(first).to_be_in_viewport()


def test_a_search_unfolds_the_solution_that_alone_holds_the_word(visit):
    tab = visit("search", PHONE, "?q=overshoots")  # the page has "overshoot"
    tab.locator("#search-results a", has_text="1. The model").first.click()
    expect(tab.locator("details.solution .highlighted").first).to_be_in_viewport()
    expect(tab.locator("details.solution[open]")).to_have_count(1)


def test_highlighting_breaks_no_formula_and_gives_no_solution_away(visit):
    tab = visit("book/01_model", suffix="?highlight=the+frac+channels+%3Cb%3E+%28")
    marked = {text.lower() for text in tab.locator("article .highlighted").all_text_contents()}
    assert {"channel", "channels", "fraction"} <= marked
    assert "the" not in marked
    assert tab.locator("details.solution .highlighted").count() > 0
    assert tab.locator("details.solution[open]").count() == 0
    unfold(tab)
    check_maths_and_pictures(tab)


def test_search_excerpts_are_typeset_and_leave_out_the_menus(visit):
    tab = visit("search", PHONE, "?q=quasipotential")
    expect(tab.locator(".search-summary")).to_contain_text("Search finished")
    expect(tab.locator("ul.search > li:not(:has(> p, > span))")).to_have_count(0)
    tab.evaluate("MathJax.startup.promise")
    excerpts = tab.locator("ul.search p.context")
    assert excerpts.locator("mjx-container").count() > 0
    assert excerpts.locator(".highlighted").count() > 0
    raw = r"\\[a-z(\[]|[\ue000-\uf8ff]|\.ipynb|Contents"
    assert [text for text in excerpts.all_inner_texts() if re.search(raw, text)] == []
    assert tab.evaluate("document.documentElement.scrollWidth") <= PHONE["width"]


@pytest.mark.parametrize(
    ("page", "suffix", "marked"),
    [
        ("search", "?q=caustic", "ul.search .highlighted"),
        ("book/01_model", "?highlight=model", "article .highlighted"),
        ("book/api", "#mlnoise.wkb.barrier", ":target"),
        ("_modules/mlnoise/model", "#MorrisLecar", ":target"),
    ],
)
def test_what_is_highlighted_can_be_read_in_both_themes(visit, page, suffix, marked):
    tab = visit(page, suffix=suffix)
    expect(tab.locator(marked).first).to_be_visible()
    tab.add_style_tag(content="* { transition: none !important }")
    for theme in ("dark", "light"):
        tab.emulate_media(color_scheme=theme)
        expect(tab.locator("html")).to_have_attribute("data-theme", theme)
        contrasts = tab.locator(marked).evaluate_all(CONTRAST)
        assert min(contrasts.values()) >= 4.5, contrasts


def test_the_contents_close_on_a_phone_and_show_the_section_chosen(visit):
    tab = visit("book/01_model", PHONE)
    tab.locator(".secondary-toggle:visible").click()
    tab.locator("dialog[open]").get_by_role("link", name="Exercises").click()
    assert tab.locator("dialog[open]").count() == 0
    expect(tab.locator("#exercises > h2")).to_be_in_viewport()


def test_the_phone_menu_opens_and_leads_to_a_chapter(visit):
    tab = visit("book/index", PHONE)
    link = tab.locator(".bd-docs-nav a", has_text="The jump operators")
    expect(link).not_to_be_in_viewport()
    tab.locator(".primary-toggle:visible").click()
    link.click()
    expect(tab.locator("article h1")).to_contain_text("The jump operators")
