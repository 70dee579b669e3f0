"""Each example runs at a small size, agrees with an independent answer, and draws its picture."""

import runpy
from pathlib import Path

import pytest

EXAMPLES = sorted((Path(__file__).parent.parent / "examples").glob("*.py"))


@pytest.mark.slow
@pytest.mark.parametrize("path", EXAMPLES, ids=lambda path: path.stem)
def test_an_example(path, tmp_path):
    assert runpy.run_path(path)["main"](tmp_path, small=True) < 1e-6
    assert (tmp_path / f"{path.stem}.png").exists() == path.with_suffix(".png").exists()
