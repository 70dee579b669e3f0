"""The command, as a script would call it."""

import json
import os
import re

import h5py
import numpy as np
import pytest
import zarr
from in_process import call, flags_by_command, report
from systems import consistent, dense_answer, error, normal, store, strict_json

import oocsolve

A, B = normal(400, 6), normal(400)
ANSWER = dense_answer(A, B)


@pytest.fixture
def system(tmp_path):
    return store(tmp_path / "s.h5", A, B)


def test_without_an_output_x_goes_to_stdout(system, tmp_path):
    np.savetxt(tmp_path / "b.txt", B)
    assert error(np.array(call("solve", system[0], tmp_path / "b.txt").stdout.split(), float), ANSWER) < 1e-13


@pytest.mark.parametrize("suffix", ["h5", "zarr"])
def test_provenance_and_residuals(system, tmp_path, suffix):
    out = tmp_path / f"out.{suffix}"
    store(out, np.eye(2), np.ones(2))
    call("solve", *system, "--ridge", 2, "-o", f"{out}::x", "--residuals", f"{out}::r")
    file = h5py.File(out) if suffix == "h5" else zarr.open_group(out, mode="r")
    x, attributes = file["x"][...], dict(file["x"].attrs)
    assert error(x, dense_answer(A, B, 2)) < 1e-13
    assert error(file["r"][...], B - A @ x) < 1e-13
    assert np.array_equal(file["A"][...], np.eye(2))
    assert (attributes["input_A"], attributes["status"]) == (system[0], "least_squares")
    assert (attributes["oocsolve_version"], json.loads(attributes["options"])["ridge"]) == (oocsolve.__version__, 2)
    assert attributes["io_bytes_read"] >= A.nbytes


def test_residuals_of_a_wide_complex_scaled_system(tmp_path):
    matrix, rhs = normal(8, 3) @ normal(3, 50) * 1e100, normal(8, 2, is_complex=True) * 1e-100
    call("solve", *store(tmp_path / "s.h5", matrix, rhs), "-o", tmp_path / "x.npy", "--residuals", tmp_path / "r.npy")
    assert error(np.load(tmp_path / "r.npy") * 1e100, (rhs - matrix @ np.load(tmp_path / "x.npy")) * 1e100) < 1e-12


def test_an_unconverged_x_is_written_only_on_request(system, tmp_path):
    arguments = ["solve", *system, "--method", "kaczmarz", "-o", tmp_path / "x.npy"]
    assert "--keep-unconverged" in call(*arguments, code=3).stderr
    assert not (tmp_path / "x.npy").exists()
    assert strict_json(call(*arguments, "--keep-unconverged", "--json", code=3).stdout)["status"] == "stalled"
    assert np.isfinite(np.load(tmp_path / "x.npy")).all()


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["s.h5::Z", "s.h5::b"], "A, b"),
        (["s.h5::A"], "--target"),
        (["s.h5::A", "s.h5::b", "--memory", "1kB"], "at least"),
        (["s.h5::A", "s.h5::b", "-o", "s.h5::x", "--overwrite"], "input"),
        (["s.h5::A", "s.h5::b", "-o", "absent/x.npy"], "absent"),
        (["s.h5::A", "s.h5::b", "-o", "x.npy", "--residuals", "x.npy"], "both"),
        (["s.h5::A", "s.h5::b", "--method", "qr", "--rule", "uniform"], "--rule"),
        (["s.h5::A", "s.h5::b", "--state", "s.h5"], "input"),
        (["s.h5::A", "s.h5::b", "--tol", "small"], "--tol"),
        (["s.h5::A", "s.h5::b", "--storage-options", "{"], "JSON"),
    ],
)
def test_bad_usage_exits_with_2_and_one_json_object(system, tmp_path, arguments, cause):
    before = (tmp_path / "s.h5").read_bytes()
    done = call("solve", *arguments, "--json", cwd=tmp_path, code=2)
    assert cause in done.stderr
    assert cause in strict_json(done.stdout)["message"]
    assert os.listdir(tmp_path) == ["s.h5"]
    assert (tmp_path / "s.h5").read_bytes() == before


def test_an_existing_output_is_kept_unless_overwritten(system, tmp_path):
    np.save(tmp_path / "x.npy", [7.0])
    assert "--overwrite" in call("solve", *system, "-o", tmp_path / "x.npy", code=2).stderr
    assert np.load(tmp_path / "x.npy") == [7.0]
    call("solve", *system, "-o", tmp_path / "x.npy", "--overwrite")
    assert error(np.load(tmp_path / "x.npy"), ANSWER) < 1e-13


def test_a_damaged_file_exits_with_4(system, tmp_path):
    os.truncate(tmp_path / "s.h5", 9000)
    assert "s.h5" in call("solve", *system, code=4).stderr


def test_missing_chunks_warn_or_are_refused(tmp_path):
    addresses = store(tmp_path / "s.zarr", np.eye(8), np.ones(8), chunks=(2, 2))
    assert "12 of 16 chunks" in strict_json(call("solve", *addresses, "--json").stdout)["warnings"][0]
    assert "strict (--strict) refuses" in call("solve", *addresses, "--strict", code=4).stderr


def test_the_environment_gives_options_and_flags_win(system):
    environment = {"OOCSOLVE_METHOD": "lsqr", "OOCSOLVE_JSON": "1", "OOCSOLVE_MAX_PASSES": "3"}
    assert strict_json(call("solve", *system, env=environment, code=3).stdout)["status"] == "max_passes"
    assert strict_json(call("solve", *system, "--method", "qr", env=environment).stdout)["method"] == "qr"


def test_log_json(system):
    lines = [strict_json(line) for line in call("solve", *system, "--log-json", "--method", "lsqr").stderr.splitlines()]
    assert [lines[0]["event"], lines[1]["event"], lines[-1]["event"]] == ["plan", "progress", "result"]
    assert lines[-2]["verified"]


def test_plan_info_and_generate(tmp_path):
    path = tmp_path / "made.zarr"
    call("generate", "gaussian", path, "--rows", 300, "--columns", 20, "--chunks", "50,20")
    assert f"{path}::A  300×20  float64  50×20" in call("info", path).stdout
    assert strict_json(call("plan", f"{path}::A", f"{path}::b", "--json").stdout)["method"] == "qr"
    assert "expected passes" in call("plan", f"{path}::A", f"{path}::b").stdout
    report = strict_json(call("solve", f"{path}::A", f"{path}::b", "--rule", "top_k", "--json").stdout)
    assert report["method"] == "kaczmarz"
    assert error(np.array(report["x"]), zarr.open_array(path / "x", mode="r")[...]) < 1e-7


def test_transpose(tmp_path):
    done = call("solve", *store(tmp_path / "s.h5", A.T.copy(), B), "--transpose", "--json")
    assert error(np.array(strict_json(done.stdout)["x"]), ANSWER) < 1e-13
    assert "400×6; HDF5, stored by column, transposed on request" in done.stderr


def write_table(path, rows, names="a,b,c,d,e,f,y"):
    np.savetxt(path, np.c_[A, B][rows], delimiter=",", header=names, comments="")


def test_names_from_a_table_are_text_and_reach_the_solution(tmp_path):
    write_table(tmp_path / "t.csv", slice(None), "[red]a[/red],\x1b[2Jb,c,d,e,f,y")
    done = call("solve", tmp_path / "t.csv", "--target", "y", "-o", tmp_path / "x.h5")
    assert "[red]a[/red]" in done.stderr
    assert "\x1b" not in done.stderr
    with h5py.File(tmp_path / "x.h5") as file:
        assert file["x"].attrs["column_names"][0] == "[red]a[/red]"
        assert error(file["x"][...], ANSWER) < 1e-12


def test_state_folds_in_each_file_once(tmp_path):
    arguments = ["solve", "night*.csv", "--target", "y", "--state", "fit.npz", "--json"]
    write_table(tmp_path / "night1.csv", slice(150))
    call(*arguments, cwd=tmp_path)
    write_table(tmp_path / "night2.csv", slice(150, None))
    for _ in range(2):
        done = call(*arguments, cwd=tmp_path)
        assert "not counted again" in done.stderr
        assert error(np.array(strict_json(done.stdout)["x"]), ANSWER) < 1e-12
    alone = strict_json(call("solve", "--state", "fit.npz", "--ridge", 5, "--json", cwd=tmp_path).stdout)
    assert error(np.array(alone["x"]), dense_answer(A, B, 5)) < 1e-12
    write_table(tmp_path / "night3.csv", slice(9), "b,a,c,d,e,f,y")
    assert "same order" in call(*arguments, cwd=tmp_path, code=2).stderr


def test_tables_of_one_size_and_time_are_told_apart(tmp_path):
    for name, cell in (("a.csv", 1), ("b.csv", 3)):
        (tmp_path / name).write_text(f"x,y\n1,{cell}\n1,{cell}\n")
        os.utime(tmp_path / name, (1e9, 1e9))
    assert float(
        call("solve", "*.csv", "--target", "y", "--state", "fit.npz", cwd=tmp_path).stdout.split()[1]
    ) == pytest.approx(2)


def test_a_usage_error_does_not_echo_credentials(system):
    assert "hush" not in call("solve", *system, "https://me:hush@127.0.0.1/x?sig=hush", code=2).stderr


def test_the_command_shows_the_estimate(tmp_path):
    matrix, rhs = consistent(200, 20)
    addresses = store(tmp_path / "s.h5", matrix, rhs)
    done = call("solve", *addresses, "--method", "lsqr", "--json")
    report = strict_json(done.stdout)
    assert error(np.array(report["x"]), dense_answer(matrix, rhs)) < report["error_estimate"] < 1e-6
    assert "error of x" in done.stderr
    assert "not assessed" in call("solve", *addresses, "--method", "lsqr", "--max-passes", 3, code=3).stderr


def test_the_help_has_every_flag_once_and_the_common_ones_first():
    text = call("solve", "-h").stdout
    listed = re.findall(r"^  (?:-\w, )?(--[\w-]+)", text.partition("Common options:")[2], re.M)
    assert listed[:2] == ["--output", "--memory"]
    assert sorted(listed) == sorted(["--help", *(flag for flag in flags_by_command()["solve"] if flag[:2] == "--")])
    assert text.index("--tol ") < text.index("Tuning:") < text.index("--fraction")


@pytest.mark.parametrize("command", flags_by_command())
def test_every_flag_has_a_heading_in_the_help(command):
    """A flag that no heading claims is listed after --help."""
    common = call(command, "-h").stdout.partition("Common options:")[2].partition("\n\n")[0]
    assert common.splitlines()[-1].split()[:2] == ["-h,", "--help"]


@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        ("--method QR", "--method qr"),
        ("--method Block-CG", "--method block_cg"),
        ("--ridge AUTO", "--ridge auto"),
        ("--rule Max-Distance --schedule Greedy", "--rule max_distance --schedule greedy"),
    ],
)
def test_a_name_may_be_typed_in_any_case_and_with_hyphens(system, typed, meant):
    first, second = (report("plan", *system, "--memory", "1MB", *flags.split()) for flags in (typed, meant))
    assert first == second


@pytest.mark.parametrize(
    ("command", "remedy"),
    [
        ("solve t.csv t.csv --memory 2 GB", "no spaces"),
        ("solve t.csv --target y --columns u v", "no spaces"),
        ("regress t.csv --target y --columns u v", "no spaces"),
        ("solve t.csv t.csv t.csv --target y", "pattern in quotes"),
        ("regress t.csv t.csv --target y", "pattern in quotes"),
        ("solve t.csv --target y --time-limit soon", "--time-limit: 'soon' is not a duration"),
        ("solve t.csv --target y --checkpoint-every often", "--checkpoint-every: 'often' is not a duration"),
        ("bench t.csv --target y --time-limit soon", "--time-limit: 'soon' is not a duration"),
    ],
)
def test_a_slip_gets_the_remedy_that_fits_it(tmp_path, command, remedy):
    (tmp_path / "t.csv").write_text("u,v,y\n1,2,3\n")
    assert remedy in call(*command.split(), cwd=tmp_path, code=2).stderr


def test_a_time_limit_with_a_unit(system, tmp_path):
    call("solve", *system, "--time-limit", "1h", "--checkpoint-every", "10m", "--checkpoint", tmp_path / "long")
    call("solve", *system, "--time-limit", "0.000000001s", "--checkpoint", tmp_path / "short", code=3)
