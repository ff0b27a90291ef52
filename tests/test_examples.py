import re
import runpy
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]


def output_of(name, capsys):
    runpy.run_path(str(ROOT / "examples" / f"{name}.py"), run_name="__main__")
    return capsys.readouterr().out


def numbers_of(name, capsys):
    return [float(line.split(": ")[1]) for line in output_of(name, capsys).splitlines()]


def test_filter_any_policy(capsys):
    without, filtered = numbers_of("filter_any_policy", capsys)
    assert without > filtered == 0


def test_without_an_environment(capsys):
    assert re.match(r"flee: passed.*\nram: corrected", output_of("without_an_environment", capsys))


def test_own_barrier(capsys):
    without, filtered = numbers_of("own_barrier", capsys)
    assert without > 0.005 >= filtered > 0.0049


def test_sontag(capsys):
    assert abs(numbers_of("sontag", capsys)[0]) < 1e-3


PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks_of(language, page):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks_of("python", page)], ids=lambda page: page.stem
)
def test_the_code_in_the_manual_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for block in blocks_of("csv", page):
        Path("runs.csv").write_text(block)
    names = {}
    for block in blocks_of("python", page):
        exec(block, names)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_every_link_in_the_manual_leads_somewhere(page):
    text = page.read_text(encoding="utf-8")
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in {re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings}
