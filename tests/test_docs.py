"""The manual's examples run, its reference is complete, and it builds."""

import re
import subprocess
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import subsetreg as sr
from subsetreg.design.evaluate import LEARNING, PLAIN

ROOT = Path(__file__).parents[1]
DOCS = ROOT / "docs"
EXAMPLE = re.compile(r"^```python\n(.*?)^```$", re.MULTILINE | re.DOTALL)


def read(page):
    return page.read_text(encoding="utf-8")


PAGES = [p for p in [ROOT / "README.md", *sorted(DOCS.rglob("*.md"))] if "```python" in read(p)]


@pytest.mark.slow
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_examples_of_a_page_run_in_order(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text, namespace = read(page), {"__name__": "__main__"}
    examples = list(EXAMPLE.finditer(text))
    assert len(examples) == text.count("```python")
    try:
        for example in examples:
            # Blank lines make a traceback point at the page's own line.
            source = "\n" * text.count("\n", 0, example.start(1)) + example[1]
            exec(compile(source, str(page), "exec"), namespace)
    finally:
        plt.close("all")


def test_every_public_name_is_in_the_reference():
    text = "".join(map(read, (DOCS / "reference").glob("*.md")))
    documented = re.findall(r"^::: subsetreg\.(?:\S+\.)?(\w+)$", text, re.MULTILINE)
    assert {*sr.__all__, *sr.datasets.__all__, *sr.sklearn.__all__} - set(documented) == set()


def test_every_function_of_formulas_is_listed():
    listed = re.findall(r"`([\w.]+)[`(]", read(DOCS / "formulas.md"))
    assert {*PLAIN, *LEARNING} - set(listed) == set()


@pytest.mark.slow
def test_the_manual_builds_without_warnings(tmp_path):
    command = [sys.executable, "-m", "mkdocs", "build", "--strict", "--site-dir", str(tmp_path)]
    build = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, timeout=300)
    assert build.returncode == 0, build.stderr
    results = read(tmp_path / "reference" / "results" / "index.html")
    assert 'id="subsetreg.linear.lmsubsets.LmSubsets.refit"' in results  # An inherited method.
    functions = read(tmp_path / "reference" / "functions" / "index.html")
    assert "<code>include, exclude</code>" in functions  # A group of parameters.
