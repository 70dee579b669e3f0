"""What a study recommends, and how it and a single run are written out."""

import base64
import csv
import json
import sys
from dataclasses import replace
from html.parser import HTMLParser
from xml.etree import ElementTree

import pytest

from oocsolve import InputError, Progress, gallery, solve
from oocsolve.bench import Run, Storage, Study, Trial
from oocsolve.bench.plots import check_plot, draw_run, plot_run
from oocsolve.bench.reporting.charts import draw_budgets, draw_fractions
from oocsolve.result import IO

HOSTILE = "=1+1;@x <script>alert(1)</script> $\\nonsense{$ [red]\x1b[2J\n数据\udcff"
DISK = Storage("disk", latency=0.01, bandwidth=1e8, price=1e-3, in_flight=2)
ROW_ACTION = Trial("kaczmarz", 64_000_000, "random_cyclic", "cyclic", 0.5)


def made_up(trial, seconds, passes, status="solved", requests=123_456):
    io = IO(passes, int(passes * 1e9), 4321, requests, seconds / 4, 10**9)
    history = (Progress("kaczmarz", passes, io.bytes_read, seconds, 0.0, verified=True),)
    return Run(trial, status, "", "kaczmarz", io, seconds, 1e-9, 12_345_678, history=history)


def study_of(*runs, name="A.h5"):
    return Study(name, (1000, 10), "HDF5", 10**9, 1e-8, 100, 5, 0, None, (DISK,), runs)


@pytest.fixture
def found():
    return study_of(
        made_up(ROW_ACTION, 10.0, 12.5),
        made_up(replace(ROW_ACTION, fraction=0.1), 10.5, 3.25),
        made_up(replace(ROW_ACTION, rule="greedy_randomized"), 1.0, 1, "max_passes"),
        made_up(Trial("qr", 64_000_000), 20.0, 2, requests=10),
        Run(Trial("lu", 64_000_000), "skipped", HOSTILE),
        made_up(Trial("baseline", 64_000_000), 0.5, 1),
        name=HOSTILE,
    )


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.links, self.text = set(), [], ""
        self.feed(path.read_text("utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def test_the_recommendation_converged_and_breaks_a_tie_by_bytes(found):
    assert found.recommended == "--method kaczmarz --memory 64MB --fraction 0.1"
    assert found.best_on(DISK).trial.method == "qr"


def test_nothing_is_recommended_if_only_the_baseline_converged(found):
    found = study_of(found.runs[2], found.runs[5])
    assert found.recommended is None
    assert "No method converged" in str(found)
    assert "--method" not in str(found)


def test_flags_keep_an_exact_budget_and_zero_directions():
    flags = replace(ROW_ACTION, memory=2**20, directions=0).flags
    assert flags == "--method kaczmarz --memory 1048576 --directions 0"


def test_projection():
    projection = made_up(ROW_ACTION, 8.0, 2, requests=1000).project(DISK)
    assert (projection.seconds, projection.price) == pytest.approx((6 + 5 + 30, 1))


def test_the_cache_is_owned_up_to(found):
    run = found.runs[0]
    assert not study_of(replace(run, device_bytes=run.io.bytes_read)).notes
    assert "92% of the bytes" in study_of(replace(run, device_bytes=10**9)).notes[0]
    assert "on tmpfs" in study_of(replace(run, not_cold="on tmpfs")).notes[0]


def test_the_table_is_plain_fits_and_ends_in_the_flags(found):
    lines = str(found).split("\n")
    assert all(line.isprintable() for line in lines)
    assert max(map(len, lines[1:])) <= 80
    assert lines[-1].strip() == found.recommended


def test_json_is_strict(found):
    skipped = json.loads(json.dumps(found.to_dict(), allow_nan=False))["runs"][4]
    assert (skipped["passes"], skipped["seconds"], skipped["projected"]) == (None, None, [])


def test_csv_holds_numbers_and_no_formula(found, tmp_path):
    found.write_csv(tmp_path / "s.csv")
    with (tmp_path / "s.csv").open(encoding="utf-8", newline="") as file:
        rows = list(csv.DictReader(file))
    assert [row["passes"] for row in rows] == ["12.5", "3.25", "1", "2", "", "1"]
    assert [row["recommended"] for row in rows].index("True") == 1
    assert rows[0]["matrix"] == rows[4]["message"]
    assert rows[0]["matrix"].startswith("'=1+1;'@x")
    assert rows[0]["matrix"].isprintable()
    with pytest.raises(InputError, match="already exists"):
        found.write_csv(tmp_path / "s.csv")
    with pytest.raises(InputError, match="never written"):
        replace(found, paths=(tmp_path / "s.csv",)).write_csv(tmp_path / "s.csv", overwrite=True)


def test_html_is_self_contained_and_names_stay_text(found, tmp_path):
    found.write_html(tmp_path / "s.html")
    page = Page(tmp_path / "s.html")
    assert "script" not in page.tags
    assert "<script>alert(1)</script>" in page.text
    assert len(page.links) == 3
    for link in page.links:
        assert ElementTree.fromstring(base64.b64decode(link.removeprefix("data:image/svg+xml;base64,"))).tag.endswith(
            "svg"
        )


def test_passes_are_drawn_against_fraction(found):
    assert draw_fractions(found.runs).axes[0].lines[0].get_xydata().tolist() == [[0.1, 3.25], [0.5, 12.5]]
    assert draw_fractions(found.runs[1:]) is None


def test_passes_are_drawn_against_budget(found, tmp_path):
    assert draw_budgets(found.runs) is None
    found = replace(found, runs=(*found.runs, made_up(replace(ROW_ACTION, memory=16_000_000), 30.0, 20)))
    lines = {
        line.get_label(): line.get_xydata().tolist()
        for line in draw_budgets(found.runs[:2] + found.runs[-1:]).axes[0].lines
    }
    assert lines["kaczmarz"] == [[16e6, 20], [64e6, 12.5]]
    found.write_html(tmp_path / "s.html")
    assert "Passes against budget" in Page(tmp_path / "s.html").text


def test_the_table_shows_the_total_time_and_the_unit_of_the_price(found):
    lines = [line.split() for line in str(found).splitlines()]
    heading, qr = (next(line for line in lines if line[:1] == [first]) for first in ("Measured", "qr"))
    assert (qr[heading.index("time")], qr[heading.index("wait")]) == ("20s", "5s")
    assert "price (USD)" in str(found)


@pytest.fixture(scope="module")
def result():
    history = (
        Progress("kaczmarz", 1, 100, 0.1, 0.5),
        Progress("qr", 1, 100, 0.2, 0.5, note="Changed from kaczmarz to qr."),
        Progress("qr", 3, 300, 0.3, 1e-9, verified=True),
    )
    return replace(solve(*gallery.problem("gaussian", 20, 3).arrays(), method="qr"), history=history)


def test_a_run_is_drawn_with_its_verifications_and_changes(result):
    lines = {line.get_label(): list(line.get_xdata()) for line in draw_run(result).axes[0].lines}
    assert lines == {"kaczmarz": [0, 100], "qr": [100, 100, 300], "verified": [300], "change of method": [100, 100]}


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize(
    ("name", "start"), [("r.PNG", b"\x89PNG"), ("r.svg", b"<?xml"), ("r.pdf", b"%PDF"), ("r.html", b"<!DOCTYPE")]
)
@pytest.mark.slow
def test_a_run_is_written_under_any_title(result, tmp_path, name, start):
    plot_run(result, check_plot(tmp_path / name), HOSTILE)
    assert [path.name for path in tmp_path.iterdir()] == [name]
    assert (tmp_path / name).read_bytes().startswith(start)
    assert b"<script>" not in (tmp_path / name).read_bytes()


def test_a_plot_is_refused_before_the_work(tmp_path, monkeypatch):
    with pytest.raises(InputError, match=r"\.png"):
        check_plot(tmp_path / "r.txt")
    (tmp_path / "r.png").touch()
    with pytest.raises(InputError, match="already exists"):
        check_plot(tmp_path / "r.png")
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    with pytest.raises(InputError, match=r"oocsolve\[plot\]"):
        check_plot(tmp_path / "r.svg")
