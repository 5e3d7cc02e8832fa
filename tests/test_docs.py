"""The examples in the README and the manual run as printed."""

import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.S | re.M)


@pytest.mark.parametrize(
    "page", [p for p in PAGES if examples(p)], ids=lambda page: page.name
)
@pytest.mark.filterwarnings("default::statsmodels.tools.sm_exceptions.ModelWarning")
def test_examples_run(page, tmp_path, monkeypatch):
    from matplotlib import pyplot

    monkeypatch.chdir(tmp_path)
    scope = {"__name__": "example"}
    for block in examples(page):
        exec(compile(block, page.name, "exec"), scope)
    pyplot.close("all")


def test_the_reference_lists_every_public_name():
    import semirobust

    reference = "".join(p.read_text("utf-8") for p in ROOT.glob("docs/api/*.rst"))
    assert [
        n for n in semirobust.__all__ if not re.search(rf"\b{n}\b", reference)
    ] == []
