"""Public names describe each parameter in numpydoc form, and their examples run."""

import doctest
import inspect
import re

import pytest

import canopy

NAMES = [name for name in canopy.__all__ if not name.endswith(("Error", "Warning"))]
# `Method` has no parameters of its own.
UNDESCRIBED = {"Method"}


@pytest.mark.parametrize("name", sorted(set(NAMES) - UNDESCRIBED))
def test_the_parameters_that_are_described_are_those_of_the_signature(name):
    offered = getattr(canopy, name)
    section = inspect.getdoc(offered).split("Parameters\n----------\n")[1].split("\n\n")[0]
    entries = re.findall(r"^(\w.*)\n    \S", section, re.MULTILINE)
    described = [parameter for entry in entries for parameter in entry.split(", ")]
    public = [name for name in inspect.signature(offered).parameters if not name.startswith("_")]
    assert sorted(described) == sorted(public)
    if inspect.isfunction(offered) and inspect.signature(offered).return_annotation is not None:
        assert "Returns\n-------\n" in inspect.getdoc(offered)


def test_a_setting_is_shown_with_its_range_and_default():
    class Mine(canopy.Method):
        """Mine."""

        sigma_m: float = canopy.option(0.5, "Smoothing", low=0, high=5)

    assert Mine.__doc__.endswith("sigma_m\n    Smoothing. From 0 to 5. By default 0.5.")


@pytest.mark.filterwarnings("ignore::canopy.CanopyWarning")
@pytest.mark.parametrize("name", [name for name in NAMES if ">>>" in getattr(canopy, name).__doc__])
def test_the_example_runs(name, sample_data, tmp_path, monkeypatch):
    if name in ("train", "Training"):
        pytest.importorskip("torch", reason="needs the train extra")
    (tmp_path / "sample_data").symlink_to(sample_data)
    monkeypatch.chdir(tmp_path)
    text, names = inspect.getdoc(getattr(canopy, name)), {"__name__": "__main__"}
    example = doctest.DocTestParser().get_doctest(text, names, name, None, None)
    assert doctest.DocTestRunner(verbose=False).run(example).failed == 0
