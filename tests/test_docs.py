"""The manual's `sh` and `python` blocks run, page by page, and its links and names are real."""

import os
import re
import shlex
import subprocess
import sys
from dataclasses import fields
from pathlib import Path

import matplotlib
import pytest

import canopy
from canopy.cli import main
from canopy.mapping.presets import METHODS, method_class
from canopy.mapping.settings import SurveyOptions, load_settings
from tests.conftest import ROOT

PAGES = {
    str(page.relative_to(ROOT)): page.read_text(encoding="utf-8")
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
}
MANUAL = "\n".join(PAGES.values())
BLOCK = re.compile(r"^```(sh|python|toml)\n(.*?)^```", re.MULTILINE | re.DOTALL)


def run_shell(block):
    """Plain `canopy` commands run in this process, which spares each the imports."""
    lines = [line for line in block.replace("\\\n", " ").splitlines() if line.strip()]
    if all(line.startswith("canopy ") and not re.search(r"[|>$;]", line) for line in lines):
        for line in lines:
            assert main(shlex.split(line, comments=True)[1:]) == 0, line
    else:
        path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
        subprocess.run(["bash", "-ec", block], check=True, env=os.environ | {"PATH": path})


@pytest.mark.filterwarnings("ignore::canopy.CanopyWarning")
@pytest.mark.parametrize("page", [page for page, text in PAGES.items() if BLOCK.search(text)])
def test_the_examples_run(page, sample_data, tmp_path, monkeypatch):
    (tmp_path / "sample_data").symlink_to(sample_data)
    monkeypatch.chdir(tmp_path)
    matplotlib.use("Agg")
    names = {}
    for language, block in BLOCK.findall(PAGES[page]):
        if language == "sh":
            run_shell(block)
        elif language == "python":
            exec(block, names)
        else:
            Path("site.toml").write_text(block, encoding="utf-8")
            load_settings("site.toml", {}, has_heights=True, has_image=True)


@pytest.mark.parametrize("page", PAGES)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", PAGES[page]):
        target = (ROOT / page).parent / path if path else ROOT / page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def named_in(text):
    """What the prose and the tables set as code. A plain word or an example is no entry."""
    spans = re.findall(r"(?<!\w)`(?:--set |\[)?([\w.-]+)[`(=\] ]", BLOCK.sub("", text))
    return {name for span in spans for name in span.split(".")}


def test_the_page_on_python_describes_every_public_name():
    assert set(canopy.__all__) - named_in(PAGES[str(Path("docs/python.md"))]) == set()


def test_every_method_and_setting_is_described():
    groups = [SurveyOptions, canopy.LidarOptions, *map(method_class, METHODS)]
    names = {*METHODS, *(spec.name for group in groups for spec in fields(group))}
    assert names - named_in(MANUAL) == set()
