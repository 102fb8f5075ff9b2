"""The code in the tutorial and the README runs and prints what they say, and all links lead somewhere."""

import re
import shlex
from pathlib import Path

import pytest

import gridstep
from gridstep.cli import main

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
EXAMPLE = re.compile(r"```(python|sh)\n(.*?)```\n(?:\n```text\n(.*?)```\n)?", re.DOTALL)
"""A block of code, and perhaps right after it what it prints."""


def words(text):
    return " ".join(text.split())


@pytest.mark.parametrize("page", ["docs/tutorial.md", "README.md"])
def test_the_examples_print_what_the_page_shows(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    names, compared = {}, 0
    for language, code, shown in EXAMPLE.findall((ROOT / page).read_text("utf-8")):
        if language == "python":
            exec(code, names)
        elif command := re.search(r"bin/gridstep (.*)", code):
            with pytest.raises(SystemExit, match="0"):
                main(shlex.split(command[1]))
        printed = capsys.readouterr().out
        assert words(shown) in words(printed), printed
        compared += bool(shown)
    assert compared >= 2


@pytest.mark.long
def test_the_operating_day_runs_as_it_stands(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for language, code, _ in EXAMPLE.findall((ROOT / "docs/operating-day.md").read_text("utf-8")):
        if language == "python":
            exec(code, names)
        else:
            with pytest.raises(SystemExit, match="0"):
                main(shlex.split(code)[1:])
    assert (gridstep.open_series("morning").command_list()["from"] < 100).any()
    assert "switch" in Path("playbook.csv").read_text()
    assert Path("statement.xlsx").exists()


def test_every_link_leads_to_a_page_or_a_heading():
    broken = []
    for page in PAGES:
        for file, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
            target = page.parent / file if file else page
            headings = (
                re.findall(r"(?m)^#+ (.*)", target.read_text("utf-8")) if anchor and target.exists() else []
            )
            anchors = {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}
            if not target.exists() or (anchor and anchor not in anchors):
                broken.append(f"{page.name}: {file}#{anchor}")
    assert not broken


def test_the_readme_lists_every_page_and_the_reference_every_name():
    readme, reference = ((ROOT / page).read_text("utf-8") for page in ("README.md", "docs/python.md"))
    assert [page.name for page in PAGES[1:] if f"docs/{page.name}" not in readme] == []
    assert [name for name in gridstep.__all__ if f"`{name}`" not in reference] == []
