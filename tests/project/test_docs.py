"""Runs the Python blocks of the README and the manual, and builds the API reference."""

import re
import subprocess
import sys
import textwrap
import types
from pathlib import Path

import pytest

import dolfinx_nsn as nsn

ROOT = Path(__file__).parents[2]
PAGES = [*ROOT.glob("README.md"), *sorted(ROOT.glob("docs/*.md"))]
BLOCK = re.compile(r"^( *)```python\n(.*?)^\1```", re.MULTILINE | re.DOTALL)
LINK = re.compile(r"\]\(([^)#:\s]*)(?:#([^)]*))?\)")


def name(page):
    return page.name


@pytest.mark.parametrize("page", [p for p in PAGES if "```python" in p.read_text()], ids=name)
def test_code_blocks_run(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    text, namespace = page.read_text(), {"__name__": "__main__"}
    blocks = list(BLOCK.finditer(text))
    assert len(blocks) == text.count("```python")
    for block in blocks:
        # With the lines of the page, so that a traceback points into it.
        code = "\n" * text.count("\n", 0, block.start(2)) + textwrap.dedent(block[2])
        exec(compile(code, page, "exec"), namespace)
        printed = capsys.readouterr().out
        if shown := re.match(r"\n\n```text\n(.*?)```", text[block.end() :], re.DOTALL):
            assert printed == shown[1]


def sections(page):
    titles = re.findall(r"^#+ (.*)", page.read_text().lower(), re.MULTILINE)
    return [re.sub(r"[^\w -]", "", title).replace(" ", "-") for title in titles]


def test_links_lead_to_files_and_sections():
    links = [
        (page.parent / (target or page.name), section)
        for page in PAGES
        for target, section in LINK.findall(BLOCK.sub("", page.read_text()))
    ]
    assert [path for path, _ in links if not path.exists()] == []
    assert [link for link in links if link[1] and link[1] not in sections(link[0])] == []


def test_the_api_reference_has_every_public_name(tmp_path):
    command = ["make", "--old-file=env", "docs", f"BIN={Path(sys.executable).parent}"]
    subprocess.run([*command, f"API={tmp_path}"], cwd=ROOT, check=True, timeout=200)
    main = (tmp_path / "dolfinx_nsn.html").read_text()
    for public in nsn.__all__:
        if isinstance(module := getattr(nsn, public), types.ModuleType):
            page = (tmp_path / "dolfinx_nsn" / f"{public}.html").read_text()
            assert [item for item in module.__all__ if f'id="{item}"' not in page] == []
        else:
            assert f'id="{public}"' in main
    members = ["CahnHilliard.run", "AdaptiveFlow.load", "MinimizationProblem.solve"]
    members += ["History.to_csv", "Report.iterations"]
    assert [member for member in members if f'id="{member}"' not in main] == []
