"""Headless Chromium, and reports opened in it."""

import os
import shutil

import pytest

import gridstep

QUIET = (
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
)


@pytest.fixture(scope="package")
def browser():
    executable = shutil.which("chromium") or shutil.which("chromium-browser")
    if not executable:
        pytest.skip("the report is tested in Chromium, and there is no chromium on PATH")
    from playwright.sync_api import sync_playwright

    is_root = hasattr(os, "geteuid") and os.geteuid() == 0
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=executable, args=QUIET, chromium_sandbox=not is_root)


class Page:
    """A tab that is offline, and notes every complaint and request."""

    def __init__(self, browser):
        self.tab = browser.new_page(offline=True, viewport={"width": 1100, "height": 800})
        self.events = []
        self.tab.on("console", lambda message: self.events.append(message.text))
        self.tab.on("pageerror", lambda error: self.events.append(str(error)))
        self.tab.on("request", lambda r: r.is_navigation_request() or self.events.append(r.url))

    def open(self, path):
        self.tab.goto(path.as_uri())
        assert not {"nan", "None", "inf", "NaT"} & set(
            self.text("body").replace(",", " ").replace(".", " ").split()
        )
        return self

    def texts(self, selector):
        return [" ".join(text.split()) for text in self.tab.locator(selector).all_text_contents()]

    def text(self, selector):
        return " ".join(self.texts(selector))

    def count(self, selector):
        return self.tab.locator(selector).count()

    def rows(self, section):
        """Each row, folded ones too, as a dict by column header. A cell with a number becomes that number."""
        rows = self.tab.locator(f"{section} :is(tbody, tfoot) tr").evaluate_all(
            """rows => rows.map(row => Object.fromEntries([...row.cells].map((cell, i) =>
                [row.closest('table').rows[0].cells[i].textContent, cell.textContent])))"""
        )
        return [{header: _value(cell) for header, cell in row.items()} for row in rows]

    @property
    def figures(self):
        labels, values = self.texts(".figures span:first-child"), self.texts(".figures b")
        return dict(zip(labels, map(_value, values), strict=True))

    def overflows(self, width):
        self.tab.set_viewport_size({"width": width, "height": 800})
        return self.tab.evaluate("document.documentElement.scrollWidth") > width


def _value(text):
    parts = text.split()
    try:
        if len(parts) == 1 or (len(parts) == 2 and parts[1] in ("MW", "MWh", "pu", "%", "h")):
            return float(parts[0].replace(",", "").replace("−", "-").replace("·", "0"))
    except ValueError:
        pass
    return " ".join(parts)


@pytest.fixture
def page(browser):
    page = Page(browser)
    yield page
    page.tab.close()
    assert page.events == []


@pytest.fixture
def show(page, tmp_path):
    def show(result, **options):
        gridstep.write_report(result, tmp_path / "report.html", **options)
        return page.open(tmp_path / "report.html")

    return show


@pytest.fixture
def rename():
    """Gives every element a name that would do harm as markup, and returns what they all start with."""

    def rename(net):
        text = "\"'></title></svg><script>console.log(1)</script><img src=x>&amp; {{7*7}} $Größe$"
        for element in ("bus", "line", "trafo", "sgen"):
            net[element]["name"] = [f"{text} {index}" for index in net[element].index]
        net.name = text
        return text

    return rename
