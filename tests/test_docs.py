import re
import shlex

import pytest
from oracles import ROOT

import cpmbc_jax as cp
from cpmbc_jax._cli.arguments import build_parser
from cpmbc_jax._cli.main import main

pytestmark = pytest.mark.filterwarnings("ignore::cpmbc_jax.FitWarning")

PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").glob("*.md"))]


def text(page):
    return page.read_text(encoding="utf-8")


@pytest.mark.slow
@pytest.mark.parametrize("page", [p for p in PAGES if "```" in text(p)], ids=lambda page: page.name)
def test_the_code_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__main__"}
    for block in re.findall(r"```python\n(.*?)```", text(page), re.DOTALL):
        exec(compile(block, page.name, "exec"), namespace)
    for command in re.findall(r"^cpmbc (.*)", text(page), re.MULTILINE):
        assert main(shlex.split(command)) == 0


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_links_lead_somewhere_and_every_block_is_output_or_of_a_kind_that_is_run(page):
    assert set(re.findall(r"^```(\S+)", text(page), re.MULTILINE)) <= {
        "python",
        "sh",
        "text",
        "{toctree}",
    }
    for target, section in re.findall(r'(?:\]\(|src=")([^)#"]*)#?([^)"]*)', text(page)):
        linked = page.parent / (target or page.name)
        assert linked.exists()
        headings = re.findall(r"^#+ (.*)", text(linked), re.MULTILINE) if section else [""]
        assert section in [
            re.sub(r"[^\w -]", "", one).lower().replace(" ", "-") for one in headings
        ]


def test_the_first_command_clusters():
    command = re.search(r"bin/cpmbc (.*)", text(PAGES[0]))[1]
    assert build_parser().parse_args(shlex.split(command)).command == "cluster"


def test_every_export_is_typed_and_documented():
    stub, manual = text(ROOT / "cpmbc_jax" / "__init__.pyi"), "".join(map(text, PAGES))
    assert sorted(re.findall(r"import (\w+) as", stub)) == sorted([*cp.__all__, "plots"])
    assert all(getattr(cp, name) and name in manual for name in cp.__all__)
    reference = "".join(map(text, (ROOT / "docs" / "reference").glob("*.rst")))
    assert set(cp.__all__) <= set(
        re.findall(r"^\.\. \S+:: (?:cpmbc_jax\.)?(\w+)(?:\(\))?$", reference, re.MULTILINE)
    )
