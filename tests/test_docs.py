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
from systems import consistent, normal, store
from test_surface import commands

import oocsolve

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def text(name):
    return (ROOT / "docs" / name).read_text("utf-8")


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


def test_the_reference_is_complete():
    manual = "".join(page.read_text("utf-8") for page in PAGES)
    flags = {flag for options in commands().values() for flag in options if flag.startswith("--")}
    assert [flag for flag in flags if flag not in manual] == []
    assert [name for name in oocsolve.__all__ if name not in text("reference.md")] == []
    assert [name for name in oocsolve.rules.RULES if f"| `{name}` |" not in text("rules.md")] == []
    report = oocsolve.solve(*consistent(9, 3)).to_dict()
    assert [name for name in [*report, *report["io"]] if f"`{name}`" not in text("pipelines.md")] == []
