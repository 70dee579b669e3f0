"""The manual's examples run, and it names what there is."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
import scipy.io
import scipy.sparse
from in_process import flags_by_command
from systems import consistent, normal, store

import oocsolve

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def text(name):
    return (ROOT / "docs" / name).read_text("utf-8")


@pytest.mark.slow
@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if re.search("```(python|sh)\n", page.read_text("utf-8"))],
    ids=lambda page: page.name,
)
def test_examples_run(page, tmp_path):
    if page.name != "README.md":  # It makes its own files.
        store(tmp_path / "system.h5", *consistent(600, 40))
        frame = pd.DataFrame(normal(30, 4), columns=["age", "dose", "y", "quality"])
        frame.to_csv(tmp_path / "wine.csv", index=False)
        frame.to_parquet(tmp_path / "part-1.parquet")
        frame.to_hdf(tmp_path / "by_column.h5", key="X")
        scipy.io.mmwrite(tmp_path / "matrix.mtx", scipy.sparse.eye_array(4))
        (tmp_path / "matrix.mtx").rename(tmp_path / "matrix.mtx.gz")
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    command = [sys.executable, ROOT / "tests/examples.py", page]
    done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    links = re.findall(r"\]\(([^)#:]+)[)#]", page.read_text("utf-8"))
    assert [link for link in links if not (page.parent / link).exists()] == []
    assert page.name == "README.md" or f"docs/{page.name}" in PAGES[0].read_text("utf-8")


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
