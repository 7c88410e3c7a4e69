"""Snakemake itself, at the smoke scale."""

import os
import re
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

from experiments import records, runs

ROOT = Path(__file__).parents[2]
SMALL = "\ufeffscale: smoke\r\npaths: 2**9\r\nepsilon: 2e-2\r\ndims: [8, 12]\r\n"


def command(folder, *arguments):
    snakefile = str(ROOT / "Snakefile")
    return [sys.executable, "-m", "snakemake", *arguments, "-s", snakefile, "-d", str(folder)]


def snakemake(folder, *arguments, check=True):
    done = subprocess.run(command(folder, *arguments), capture_output=True, text=True, timeout=400)
    assert done.returncode == 0 or not check, done.stderr
    return done.stdout + done.stderr


def test_a_killed_run_resumes_to_the_same_numbers(tmp_path):
    folder, config = tmp_path / "with space", tmp_path / "windows.yaml"
    folder.mkdir()
    config.write_bytes(SMALL.encode())
    arguments = ["paper", "--configfile", str(config)]
    first = subprocess.Popen(
        command(folder, *arguments, "-j8"), start_new_session=True, stderr=subprocess.DEVNULL
    )
    while first.poll() is None and not list(folder.glob("results/*/jobs/*/[!.]*.json")):
        time.sleep(0.01)
    os.killpg(first.pid, signal.SIGKILL)
    assert first.wait() == -signal.SIGKILL
    snakemake(folder, *arguments, "--unlock")
    snakemake(folder, *arguments, "-j8")

    (run,) = (folder / "results").iterdir()
    results = records.read(run / "data" / "cases.json")["results"]
    assert [result["parameters"]["paths"] for result in results] == [512] * 4
    for result in results:
        assert {"format", "seed", "version", "cpu", "cpu_level"} <= result.keys()
        again = runs.run(result["run"], result["name"], result["seed"], **result["parameters"])
        assert [row["mean"] for row in again["rows"]] == [row["mean"] for row in result["rows"]]
    assert len(list(run.glob("figures/[A-K][1-3].p[nd][gf]"))) == 2 * 16

    snakemake(folder, *arguments, "--report", str(tmp_path / "report.html"))
    assert "C1.csv" in (tmp_path / "report.html").read_text()


def test_redrawing_needs_no_simulation_and_gives_the_committed_tables(tmp_path):
    assert "rule simulate" not in snakemake(tmp_path, "redraw", "-j8")
    tables = sorted((ROOT / "paper_figures" / "tables").glob("*.md"))
    assert tables
    for table in tables:
        assert (tmp_path / "results/redrawn/tables" / table.name).read_text() == table.read_text()


def test_a_misspelt_key_stops_the_run(tmp_path):
    output = snakemake(tmp_path, "-j8", "--config", "sacle=smoke", check=False)
    assert "Did you mean 'scale'?" in output
    assert not (tmp_path / "results").exists()


@pytest.mark.parametrize(("encoding", "cause"), [("utf-16", "UTF-16"), ("cp1252", "a legacy")])
def test_a_config_in_another_encoding_is_named(encoding, cause, tmp_path):
    (config := tmp_path / "saved.yaml").write_text("scale: smoke  # d\xe9mo\n", encoding)
    output = snakemake(tmp_path, "-n", "--configfile", str(config), check=False)
    assert f"saved.yaml is in {cause}" in output
    assert "Traceback" not in output


def test_jobs_get_decimal_sizes_and_the_users_search_path(tmp_path, monkeypatch):
    (config := tmp_path / "zeros.yaml").write_text("scale: smoke\ndims: [032, 064]\nsteps: 010\n")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path / "packages"))
    output = snakemake(tmp_path, "paper", "-np", "--configfile", str(config), "--config", "steps=8")
    assert set(re.findall(r"case1-d(\d+)-", output)) == {"32", "64"}
    assert '"steps": 8' in output
    assert '"steps": 10' not in output
    assert f"PYTHONPATH={ROOT}{os.pathsep}{tmp_path / 'packages'}" in output
