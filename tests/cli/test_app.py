import subprocess
import sys
from collections import defaultdict

import pytest
import typer

import canopy
from canopy.cli import main
from canopy.cli.app import app


def leaves(command, path=()):
    if not hasattr(command, "commands"):
        return {path: command}
    nested = (leaves(sub, (*path, name)) for name, sub in command.commands.items())
    return {name: leaf for group in nested for name, leaf in group.items()}


COMMANDS = leaves(typer.main.get_command(app))


def options(command):
    return [param for param in command.params if param.param_type_name == "option"]


@pytest.mark.parametrize("before", [["report", "out"], ["refresh", "out", "--workers"], []])
def test_a_usage_error_does_not_repeat_the_secrets_of_an_address(before, capsys):
    assert main([*before, "https://ann:hunter2@example.org/a.laz?token=hunter2"]) == 2
    told = capsys.readouterr().err
    assert "Usage: canopy" in told
    # Only some versions of typer repeat a value that is not a number.
    assert "https://example.org/a.laz" in told or "Invalid value for '--workers'" in told
    assert "hunter2" not in told


@pytest.mark.parametrize("path", COMMANDS, ids=" ".join)
def test_help_gives_an_example_and_explains_each_flag(path, capsys):
    assert main([*path, "--help"]) == 0
    assert f"Example: canopy {' '.join(path)} " in " ".join(capsys.readouterr().out.split())
    for option in options(COMMANDS[path]):
        assert option.help, option.opts
        if option.metavar == "M":
            assert "metres" in option.help.lower(), option.opts


def test_a_flag_means_one_thing_everywhere():
    meanings = defaultdict(set)
    for command in COMMANDS.values():
        for option in options(command):
            meanings[max(option.opts, key=len)].add(option.help)
    del meanings["--output"]  # Its help says what each command writes.
    assert {flag: texts for flag, texts in meanings.items() if len(texts) > 1} == {}


def test_help_imports_nothing_heavy():
    script = (
        "import sys; from canopy.cli import main; main(['crowns', '--help']);"
        "sys.exit(str({'numpy', 'numba', 'rasterio', 'pandas'} & set(sys.modules) or ''))"
    )
    ran = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert ran.stderr.strip() == ""


def test_the_module_runs_as_the_command():
    ran = subprocess.run([sys.executable, "-m", "canopy", "--version"], capture_output=True)
    assert (ran.returncode, ran.stdout.strip()) == (0, f"canopy {canopy.__version__}".encode())


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ([], "nothing to map"),
        (["a.laz", "--chm", "b.tif"], "Give one of them"),
        (["--chm", "b.tif", "--write-points"], "needs a point cloud"),
        (["SAVANNA", "--no-such-flag"], "No such option"),
        (["SAVANNA", "--method", "chan"], "Did you mean 'chen'"),
        (["SAVANNA", "--format", "parqet"], "Did you mean 'parquet'"),
        (["SAVANNA", "--bounds", "1,2,3"], "WEST,SOUTH,EAST,NORTH"),
        (["SAVANNA", "--set", "min_height_m"], "NAME=VALUE"),
        (["SAVANNA", "--workers", "0"], "Give 1 or more"),
        (["SAVANNA", "--resolution", "0"], "from 0.01 to 30"),
        (["SAVANNA", "--config", "absent.toml"], "absent.toml"),
    ],
)
def test_bad_usage_is_exit_2_and_leaves_nothing(flags, message, sample_data, tmp_path, capsys):
    flags = [str(sample_data / "savanna.laz") if flag == "SAVANNA" else flag for flag in flags]
    assert main(["crowns", *flags, "-o", str(tmp_path / "out")]) == 2
    printed = capsys.readouterr()
    assert message in printed.err
    assert printed.out == ""
    assert not (tmp_path / "out").exists()


def test_results_go_to_standard_output(sample_data, tmp_path, capsys):
    assert main(["crowns", str(sample_data / "savanna.laz"), "-o", str(tmp_path), "--quiet"]) == 0
    printed = capsys.readouterr()
    assert printed.out.startswith(f"{len(canopy.TreeMap(tmp_path))} trees")
    assert printed.err == ""


def test_a_plain_lidar_job_imports_no_slow_library_that_it_can_do_without(sample_data, tmp_path):
    script = (
        "import sys; from canopy.cli import main; main(sys.argv[1:]);"
        "slow = {'matplotlib', 'distributed', 'sklearn', 'skimage.morphology'};"
        "sys.exit(str(slow & set(sys.modules) or ''))"
    )
    job = ["crowns", sample_data / "savanna.laz", "-o", tmp_path, "--quiet"]
    ran = subprocess.run([sys.executable, "-c", script, *job], capture_output=True, text=True)
    assert ran.stderr.strip() == ""


@pytest.mark.parametrize("name", ["info", "calibrate", "train"])
def test_the_inputs_of_crowns_are_taken_by_the_commands_that_go_with_it(name):
    wanted = {"--chm", "--dsm", "--dem", "--dtm", "--image", "--bands", "--crs", "--to-crs"}
    wanted |= {"--z-unit", "--dem-z-unit", "--pixel-size"}
    for command in "crowns", name:
        assert wanted <= {flag for option in options(COMMANDS[command,]) for flag in option.opts}
