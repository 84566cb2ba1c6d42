import re
from pathlib import Path

from setups import l2

import fx_l2rom as fx

ROOT = Path(__file__).parents[1]


def test_the_readmes_example_gives_the_control_within_its_bound():
    (code,) = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text("utf-8"), re.DOTALL)
    names = {}
    exec(code, names)
    best = fx.FullModel(names["problem"]).solve(2.5).control
    size = l2(best)
    best.x.array[:] -= names["control"]
    assert l2(best) <= names["bound"] < 1e-4 * size


def test_every_link_of_the_manual_leads_somewhere():
    def anchors(path):
        titles = re.findall(r"^#+ (.*)", path.read_text("utf-8"), re.MULTILINE)
        return {re.sub(r"[^\w\- ]", "", title.lower()).replace(" ", "-") for title in titles}

    for page in (ROOT / "README.md", *(ROOT / "docs").glob("*.md")):
        for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
            target = page.parent / name if name else page
            assert target.exists() and (not anchor or anchor in anchors(target)), (
                page.name,
                name,
                anchor,
            )
