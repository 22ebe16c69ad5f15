"""The manual's `sh` and `python` blocks run, page by page, and its links and names are real."""

import json
import re
import shlex
import shutil
from importlib.util import find_spec
from pathlib import Path

import matplotlib
import pytest

from canopy.cli import main
from canopy.mapping.settings import load_settings
from scripts.manual import references
from tests.conftest import ROOT

PAGES = {
    page.relative_to(ROOT).as_posix(): page.read_text(encoding="utf-8")
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
}
BLOCK = re.compile(r"^```(sh|python|toml)\n(.*?)^```", re.MULTILINE | re.DOTALL)
PICTURES = sorted((ROOT / "docs" / "pictures").iterdir())


@pytest.fixture(scope="module")
def run_command(tmp_path_factory):
    """Runs a line in this process. A map that several pages start from is made only once."""
    maps = {}

    def run(line):
        program, *words = shlex.split(line, comments=True)
        assert program == "canopy"
        if words[0] == "train":
            if not find_spec("torch"):
                pytest.skip("PyTorch is not installed")
            words += ["--minutes", "0.01"]
        shared = re.fullmatch(r"canopy crowns ((?:--image )?sample_data/\S+) -o (\w+)", line)
        if shared and shared[1] in maps:
            shutil.copytree(maps[shared[1]], shared[2])
            return
        assert main(words) == 0, line
        if shared:
            maps[shared[1]] = shutil.copytree(shared[2], tmp_path_factory.mktemp("map") / "map")

    return run


@pytest.mark.filterwarnings("ignore::canopy.CanopyWarning")
@pytest.mark.parametrize("page", [page for page, text in PAGES.items() if BLOCK.search(text)])
def test_the_examples_run(page, run_command, sample_data, tmp_path, monkeypatch):
    (tmp_path / "sample_data").symlink_to(sample_data)
    monkeypatch.chdir(tmp_path)
    matplotlib.use("Agg")
    names = {}
    for language, block in BLOCK.findall(PAGES[page]):
        if language == "sh":
            for line in filter(None, block.replace("\\\n", " ").splitlines()):
                run_command(line)
        elif language == "python":
            exec(block, names)
        else:
            Path("site.toml").write_text(block, encoding="utf-8")
            load_settings("site.toml", {}, has_heights=True, has_image=True)
    for folder, name in re.findall(r"`(\w+)/([\w.]+\.\w+)`", PAGES[page]):
        assert not Path(folder).is_dir() or Path(folder, name).exists(), name


def test_the_notebook_runs(monkeypatch):
    monkeypatch.chdir(ROOT / "docs")
    matplotlib.use("Agg")
    names = {}
    for cell in json.loads(Path("steps.ipynb").read_text(encoding="utf-8"))["cells"]:
        if cell["cell_type"] == "code":
            exec("".join(cell["source"]), names)
    names["pyplot"].close("all")
    assert names["scores"]["f1"] > 0.7
    assert len(names["valley_crowns"]) > 200


def test_commands_on_the_readers_own_files_have_real_flags():
    """These cannot run here, since they stand for data that only the reader has."""
    flags = {
        context.command_path: {flag for each in context.command.params for flag in each.opts}
        for context in references.all_commands()
    }
    examples = re.findall(rf"(?:^|`)({'|'.join(flags)}) ([^`\n]*)", "\n".join(PAGES.values()), re.M)
    assert len(examples) > 50
    for command, rest in examples:
        assert set(re.findall(r"(?<![\w-])--?[a-z][\w-]*", rest)) <= {"--help", *flags[command]}


@pytest.mark.parametrize("page", PAGES)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", PAGES[page]):
        target = (ROOT / page).parent / path if path else ROOT / page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def test_the_references_follow_the_code():
    for path, text in references.pages().items():
        assert path.read_text(encoding="utf-8") == text, "Run python -m scripts.manual.references"


def test_the_pictures_are_shown_and_small():
    shown = set(re.findall(r"pictures/([\w.]+)\)", "\n".join(PAGES.values())))
    assert shown == {picture.name for picture in PICTURES}
    assert sum(picture.stat().st_size for picture in PICTURES) < 3_000_000
