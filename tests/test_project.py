import doctest
import re
import subprocess
import sys
import tomllib
from importlib import metadata
from pathlib import Path

import pytest
import yaml
from packaging.requirements import Requirement
from packaging.specifiers import SpecifierSet
from packaging.utils import canonicalize_name

import epilib

ROOT = Path(__file__).parents[1]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def test_the_conda_environment_matches_the_package():
    listed = yaml.safe_load((ROOT / "environment.yml").read_text())["dependencies"]
    everywhere = [x.replace("-core", "_core") for x in PROJECT["dependencies"] if ";" not in x]
    assert listed == ["python>=3.11,<3.15", *everywhere, "pip", {"pip": ["."]}]


@pytest.mark.parametrize(
    "platform",
    [
        "linux x86_64",
        "linux aarch64",
        "darwin arm64",
        "darwin x86_64",
        "win32 AMD64",
        "win32 ARM64",
    ],
)
def test_every_dependency_has_one_pin_within_its_range(platform):
    machine = dict(zip(["sys_platform", "platform_machine"], platform.split(), strict=True))

    def applying(lines):
        return [x for x in map(Requirement, lines) if not x.marker or x.marker.evaluate(machine)]

    pins = applying(re.findall(r"(?m)^\w.*", (ROOT / "constraints.txt").read_text()))
    for need in applying(PROJECT["dependencies"] + PROJECT["optional-dependencies"]["dev"]):
        (pin,) = [x for x in pins if canonicalize_name(x.name) == canonicalize_name(need.name)]
        assert str(pin.specifier).removeprefix("==") in need.specifier


@pytest.mark.parametrize("python", ["3.11.0", "3.12.0", "3.13.0", "3.14.0"])
def test_the_pins_install_on_every_supported_python(python):
    lines = re.findall(r"(?m)^\w.*", (ROOT / "constraints.txt").read_text())
    installed = {canonicalize_name(each.name): each for each in metadata.distributions()}
    for pin in map(Requirement, lines):
        package = installed.get(canonicalize_name(pin.name))
        applies = not pin.marker or pin.marker.evaluate({"python_full_version": python})
        if applies and package and package.version in pin.specifier:
            assert python in SpecifierSet(package.metadata.get("Requires-Python", "")), pin


def test_importing_loads_nothing_heavy():
    code = "import sys, epilib; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {"sympy", "numba", "pandas", "matplotlib", "numpy", "scipy"} & set(loaded)


@pytest.mark.parametrize("name", epilib.__all__)
def test_public_names_have_an_example_and_a_place_in_the_reference(name):
    assert ">>>" in getattr(epilib, name).__doc__
    assert f"`{name}" in (ROOT / "docs" / "api.md").read_text("utf-8")


@pytest.mark.parametrize(
    "init", sorted(ROOT.glob("epilib/*/**/__init__.py")), ids=lambda x: x.parent.name
)
def test_a_folder_is_small_enough_to_take_in(init):
    assert len(list(init.parent.glob("[a-z]*.py"))) <= 9


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_manuals_examples_run_and_its_links_lead_somewhere(page):
    text = page.read_text("utf-8")
    examples = doctest.DocTestParser().get_doctest(text.replace("```", ""), {}, page.name, None, 0)
    assert doctest.DocTestRunner().run(examples).failed == 0
    for target in re.findall(r"\]\((?!http|#)([^)#]+)", text):
        assert (page.parent / target).exists(), target
