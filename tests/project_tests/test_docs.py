import importlib
import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.S | re.M)


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "python")], ids=lambda page: page.name)
def test_examples_print_what_their_comments_say(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    code = "\n".join(blocks(page, "python"))
    exec(compile(code, page.name, "exec"), {"__name__": "example"})
    expected = re.findall(r"^print\(.*\)  # (.*)$", code, re.M)
    assert expected
    assert capsys.readouterr().out.splitlines() == expected


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


@pytest.mark.parametrize("package", ["productexp", "vmcfid", "ptvmc"])
def test_the_reference_lists_every_public_name(package):
    section = (ROOT / "docs/api.md").read_text(encoding="utf-8").partition(f"\n## {package}\n")[2].partition("\n## ")[0]
    assert [name for name in importlib.import_module(package).__all__ if f"`{name}" not in section] == []


def test_ci_runs_the_test_command_of_the_readme():
    (command,) = (line for block in blocks(PAGES[0], "sh") for line in block.splitlines() if "pip install nox" in line)
    assert command in (ROOT / ".ci/run").read_text().splitlines()
