import csv
import html.parser
import json
import re
from pathlib import Path

import pytest
from matplotlib.figure import Figure
from support import SCENARIOS, one_link

import atmsim

NAME = '<b>&"=1+1'
AWKWARD = [NAME, "=1+1", "[bold red]x[/]", r"$\frac$_", "a.b", "\x1b[2J"]


class Page(html.parser.HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.text, self.addresses = set(), [], []
        self.feed(Path(path).read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.addresses += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text.append(data)


@pytest.mark.parametrize("name", AWKWARD)
def test_a_users_text_stays_text_everywhere(cli, name):
    text = json.dumps(name)
    Path("s.toml").write_text(f"""
        name = {text}
        run.duration = 5
        sources.s = {{ model = "poisson", rate = 900 }}
        links.l = {{ from = {text}, to = "b", rate = "1000 cell/s", buffer = 5 }}
        connections.{text} = {{ source = "s", from = {text}, to = "b" }}
    """)
    key, shown = f"connections.{name}.count", name.replace("\x1b", r"\x1b")
    commands = [["run"]]
    if name == NAME:
        commands += [
            ["plan", "--find", key, "--target-clr", 0.1],
            ["sweep", "--vary", f"name='{name}',x"],
        ]
    for command in commands:
        done = cli(*command, "s.toml", "--out", command[0])
        assert shown in done.out
        assert "\x1b" not in done.out + done.err
        page = Page(f"{command[0]}/report.html")
        assert any(shown in piece for piece in page.text)
        assert not page.tags & {"b", "script", "link"}
        assert page.addresses
        assert all(address.startswith("data:image/png") for address in page.addresses)
    with Path("run/connections.csv").open(encoding="utf-8") as file:
        assert next(csv.DictReader(file))["name"] == "'" * name.startswith("=") + shown


def test_figures_come_as_matplotlib_figures():
    short = {"run.duration": 20, "run.warmup": 0, "run.replications": 1}
    figures = atmsim.run(SCENARIOS / "access_node.toml", set=short).figures()
    assert {"Load", "Queue length", "Delay", "Rate over time", "Calls in progress"} <= set(figures)
    assert all(isinstance(figure, Figure) for figure in figures.values())


def test_no_control_character_reaches_a_page(tmp_path):
    scenario = one_link(atmsim.CBR(rate=10), rate="T1", buffer=5, duration=1)
    atmsim.solve(scenario, set={"name": "a\x1b[2J\x9b\u202eb"}).write_report(tmp_path / "page.html")
    assert not re.search("[\x1b\x9b\u202e]", (tmp_path / "page.html").read_text("utf-8"))
