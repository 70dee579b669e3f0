"""The manual's examples run as they stand, its links resolve, and it names what there is."""

import json
import os
import re
import subprocess
import sys
import tomllib
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
from in_process import flags_by_command
from systems import consistent

import oocsolve

ROOT = Path(__file__).parent.parent
README = ROOT / "README.md"
DOCS = sorted((ROOT / "docs").glob("*.md"))
PAGES = [README, ROOT / "CONTRIBUTING.md", *DOCS]
WITHOUT_EXAMPLES = {"CONTRIBUTING.md", "architecture.md", "glossary.md", "performance.md"}
TASK_PAGES = [page for page in PAGES if page.name not in WITHOUT_EXAMPLES]


def text(name):
    return (ROOT / "docs" / name).read_text("utf-8")


def check_second_system(folder):
    """The second night's answer has replaced the first night's."""
    with h5py.File(folder / "latest.h5") as system, h5py.File(folder / "results.h5") as results:
        np.testing.assert_allclose(results["x"], system["x"], atol=1e-6)
    report = json.loads((folder / "report.json").read_text())
    assert (report["converged"], report["resumed"]) == (True, False)
    assert list(folder.glob("checkpoint-*")) == []


def check_grown_fit(folder):
    """The second night's x fits the rows of both nights, each counted once."""
    rows = pd.concat([pd.read_csv(folder / f"day-{day}.csv") for day in (1, 2)])
    expected = np.linalg.lstsq(np.c_[np.ones(len(rows)), rows.dose, rows.age], rows.y)[0]
    np.testing.assert_allclose(np.load(folder / "tonight.npy"), expected)


def check_grown_model(folder):
    """The second night's predictions come from the rows of both nights, with the level that only the second has."""
    nights = [pd.read_csv(folder / f"night-{night}.csv") for night in (1, 2)]
    rows = pd.concat(nights)
    A = np.c_[rows.wait, pd.get_dummies(rows.carrier, dtype=float)]
    expected = A[len(nights[0]) :] @ np.linalg.lstsq(A, rows.delay)[0]
    np.testing.assert_allclose(pd.read_csv(folder / "tonight.csv").predicted_delay, expected)


SECOND_NIGHTS = {"pipelines.md": [check_second_system], "growing.md": [check_grown_fit, check_grown_model]}


def words_in_examples(page):
    """The words and the names of files in the blocks of a page that are run."""
    blocks = re.findall(r"^```(?:python|sh)\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)
    return set(re.findall(r"[\w.-]+", "".join(blocks)))


@pytest.mark.slow
@pytest.mark.parametrize("page", TASK_PAGES, ids=lambda page: page.name)
def test_examples_run_in_an_empty_folder(page, tmp_path):
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    command = [sys.executable, ROOT / "tests/examples.py", page]
    done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    for check in SECOND_NIGHTS.get(page.name, ()):
        check(tmp_path)
    # A reader tries page after page in one folder, where a second output of the same name would be refused.
    elsewhere = set().union(*(words_in_examples(other) for other in TASK_PAGES if other != page))
    assert {path.name for path in tmp_path.iterdir()} & elsewhere == set()


@pytest.mark.parametrize("page", [page for page in TASK_PAGES if page != README], ids=lambda page: page.name)
def test_a_page_begins_with_an_example_that_is_run(page):
    opening = page.read_text("utf-8").partition("\n## ")[0]
    assert re.findall(r"^```(\w+)", opening, re.M)[:1] in (["python"], ["sh"])


def prose_of(page):
    """The text of a page without its blocks of code."""
    return re.sub(r"^```.*?^```", "", page.read_text("utf-8"), flags=re.M | re.S)


def anchors_of(page):
    """The anchors that GitHub gives to the headings of a page."""
    headings = re.findall(r"^#+ (.+)", prose_of(page), re.M)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


def broken_links(page):
    """The relative links of a page whose file or anchor does not exist."""
    broken = []
    for link in re.findall(r"\]\(([^):]+)\)", prose_of(page)):
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        if not target.exists() or (anchor and anchor not in anchors_of(target)):
            broken.append(link)
    return broken


def test_a_link_to_a_missing_file_or_heading_is_found(tmp_path):
    page = tmp_path / "a.md"
    page.write_text(
        "# SciPy's `lsqr`, again\n```sh\n# comment\n```\n"
        "[1](#scipys-lsqr-again) [2](a.md#scipys-lsqr-again) [3](https://example.org/b.md)\n"
        "[4](b.md) [5](#comment) [6](a.md#scipy)\n"
    )
    assert broken_links(page) == ["b.md", "#comment", "a.md#scipy"]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_and_anchors_resolve(page):
    assert broken_links(page) == []


def test_the_readme_lists_every_page():
    contents = README.read_text("utf-8").partition("\n## Manual")[2]
    assert [page.name for page in DOCS if f"(docs/{page.name})" not in contents] == []


def test_an_extra_is_installed_as_the_error_messages_say():
    extras = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]["optional-dependencies"]
    commands = {f"pip install 'oocsolve[{extra}]'" for extra in extras}
    manual = "".join(page.read_text("utf-8") for page in PAGES)
    spellings = set(re.findall(r"(?:pip install )?'?(?:oocsolve|\.)\[\w+\]'?", manual))
    assert spellings
    assert spellings - commands == set()


def flags_in(prose):
    """Whole flags, so that `--rules` does not stand for `--rule`."""
    return set(re.findall(r"(?<![\w-])--\w[\w-]*", prose))


def names_in(prose):
    """The names that begin a code span, so that neither `solve_stream` nor the plain word stands for `solve`."""
    return {name for span in re.findall(r"`([^`\n]+)`", prose) for name in re.findall(r"^\w+", span)}


def test_a_longer_flag_or_name_does_not_stand_for_a_shorter_one():
    assert flags_in("`--rules` and --checkpoint-every=5") == {"--rules", "--checkpoint-every"}
    assert names_in("`solve_stream(batches)` can solve, as can `oocsolve`") == {"solve_stream", "oocsolve"}


def test_the_manual_names_every_flag():
    manual = "".join(page.read_text("utf-8") for page in PAGES)
    flags = {flag for options in flags_by_command().values() for flag in options if flag.startswith("--")}
    assert "--rule" in flags
    assert flags - flags_in(manual) == set()


def test_the_manual_names_every_public_name_rule_and_json_field():
    assert set(oocsolve.__all__) - names_in(text("reference.md")) == set()
    assert [name for name in oocsolve.rules.RULES if f"| `{name}` |" not in text("rules.md")] == []
    report = oocsolve.solve(*consistent(9, 3)).to_dict()
    assert [name for name in [*report, *report["io"]] if f"`{name}`" not in text("pipelines.md")] == []
