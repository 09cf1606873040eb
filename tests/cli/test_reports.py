import csv
import html.parser
import json
import re
import warnings
from pathlib import Path

import pytest
from matplotlib.figure import Figure
from support import SCENARIOS, one_link

import atmsim
from atmsim.report.layout import lay_out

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


@pytest.mark.parametrize(
    ("arguments", "opening"),
    [
        ("run single_queue --set run.duration=20", "M/D/1/10: a>b loses "),
        ("solve backbone --by bound", "Backbone: Every port loses "),
        ("plan backbone --by bound --find links.*.rate --target-clr 1e-6", "Backbone: For a loss "),
        (
            "sweep access_sizing --by bound --vary admission.policy=peak,effective",
            "Access node to ",
        ),
    ],
)
def test_a_command_opens_with_its_answer_and_fits_80_columns(cli, monkeypatch, arguments, opening):
    monkeypatch.setenv("COLUMNS", "80")
    command, name, *flags = arguments.split()
    lines = cli(command, SCENARIOS / f"{name}.toml", *flags, "--out", "out").out.splitlines()
    assert lines[0].startswith(opening)
    assert max(map(len, lines)) <= 80
    assert len(lines) < 60
    assert not any(re.fullmatch(r" {8,}.*e-\d+\)", line) for line in lines)  # a wrapped figure
    page = Path("out/report.html").read_text("utf-8")
    assert page.index("<h1>") < page.index("<img") < page.index("<table")
    assert ('<div class="wide">' in page.partition("<table")[0]) == (name == "backbone")


def test_a_run_without_a_loss_does_not_open_with_a_pass():
    found = atmsim.run(one_link(atmsim.CBR(rate=10), rate="T1", buffer=5, duration=1))
    assert "The loss is unknown" in str(found).splitlines()[0]


def test_a_notebook_gets_tables_and_figures_in_which_text_stays_text():
    scenario = one_link(atmsim.Poisson(rate=900), rate="1000 cell/s", buffer=5, duration=5)
    scenario = scenario.with_changes({"name": NAME})
    results, trace = atmsim.solve(scenario), atmsim.read_trace([0.1, 0.25, 0.3, 0.7])
    for thing in scenario, scenario.sources["s"], trace, results:
        shown = thing._repr_html_()
        assert "<table" in shown
        assert NAME not in shown
    assert "<img" in results._repr_html_()
    assert "<img" in results.figures()._repr_html_()
    assert results.figures()["Queue length"]._repr_png_().startswith(b"\x89PNG")


def test_a_warning_points_at_the_callers_line():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        atmsim.run(
            one_link(atmsim.CBR(rate=10), rate="T1", buffer=5, link={"weights": {}}, duration=1)
        )
    assert len(caught) > 1
    assert {Path(each.filename).name for each in caught} == {"test_reports.py", "support.py"}


def test_no_cell_of_a_wide_table_is_cut_or_wrapped_at_80_columns(monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")
    short = {
        "run.duration": 20,
        "run.warmup": 60,
        "run.replications": 1,
        "admission.policy": "peak",
    }
    results = atmsim.run(SCENARIOS / "access_node.toml", set=short)
    shown = str(results)
    assert max(map(len, shown.splitlines())) <= 80
    for sheet in lay_out(results._facts, results._findings.tables).sheets:
        assert all(cell in shown for line in sheet.lines for cell in line)
