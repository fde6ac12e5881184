"""The manual's links resolve, and its commands and configurations work. Some pages have further tests of their own."""

import re
import shlex

import pytest

from ppprtk_adapters.cli.main import main
from ppprtk_adapters.config.load import load_config
from tests.support import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)


def anchors(page):
    return {
        re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-")
        for title in re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    }


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_resolve(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors(target), f"{path}#{anchor}"


def test_the_readme_lists_every_page():
    assert not [page.name for page in PAGES[1:] if f"(docs/{page.name})" not in PAGES[0].read_text()]


@pytest.mark.parametrize(
    "page", ["README.md", "docs/inputs.md", "docs/simulator.md", "docs/network.md", "docs/analysis.md"]
)
def test_the_commands_run(page, tmp_path, monkeypatch):
    """`run` would connect to the example's caster, so its configuration is only checked."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("CASTER_PASSWORD", "secret")
    for block in blocks(page, "toml"):
        (tmp_path / "ppprtk.toml").write_text(block)
    commands = re.findall(r"^ppprtk (?!run)(.*)", "".join(blocks(page, "sh")), re.MULTILINE)
    assert len(commands) >= 2
    for command in commands:
        assert main(shlex.split(command.replace("--listen 5015", "--listen 0 --duration-s 1"))) == 0


def test_the_readmes_python_prints_fixed_positions(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main(["simulate", "data", "--duration-s", "5"]) == 0
    exec(*blocks("README.md", "python"), {})
    assert capsys.readouterr().out.splitlines()[-1].startswith("fixed 48.0000")


def test_the_example_of_success_rates():
    names = {}
    exec(*blocks("docs/papers.md", "python"), names)
    assert 0.9 < names["rate"].value < 1


def test_the_example_of_a_cluster(tmp_path):
    (tmp_path / "a.toml").write_text(blocks("docs/fleet.md", "toml")[0] + '[[rovers]]\nrover = "tcp://:5015"')
    assert load_config(tmp_path / "a.toml").cluster.address
