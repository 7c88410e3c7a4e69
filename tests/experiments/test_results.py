"""Result files, the exact values, and the committed figures' data."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import cyem
from experiments import exact, records, runs
from experiments.plots import beyond as beyond_plots
from experiments.plots import cases, theorems
from experiments.plots.sheet import Sheet
from experiments.runs import beyond, paper, tools

COMMITTED = Path(__file__).parents[2] / "paper_figures"


def committed(experiment):
    return Sheet(records.read(COMMITTED / "data" / f"{experiment}.json")["results"], COMMITTED)


def test_a_failed_write_leaves_the_old_file(tmp_path):
    path = tmp_path / "result.json"
    records.write(path, {"value": 1})
    with pytest.raises(ValueError, match="JSON"):
        records.write(path, {"value": float("nan")})
    assert records.read(path) == {"format": 1, "value": 1}
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize(
    ("text", "message"), [('{"format": 2}', "has format 2"), ('{"for', "damaged")]
)
def test_unreadable_files_are_named(tmp_path, text, message):
    (tmp_path / "result.json").write_text(text)
    with pytest.raises(ValueError, match=f"result.json.*{message}"):
        records.read(tmp_path / "result.json")


def test_exact_functionals_against_numpy_normals():
    x = np.random.default_rng(0).normal(size=(20_000, 6))
    values = np.array([[*beyond._three_functionals(row), beyond._cos_of_squares(row)] for row in x])
    true = [exact.brownian(name, 6) for name in ("sum", "neighbours", "max", "squares")]
    assert np.all(np.abs(values.mean(axis=0) - true) < 4 * values.std(axis=0) / len(x) ** 0.5)


def test_the_passage_is_checked_after_every_path():
    count, _ = paper._first_passage(iter(range(99)), 4, 8, 0.002, "gaussian", 0.0)
    model, sizes = cyem.paper.case(3, 4), [128, 128, 256, 512, 1024, 2048] + [4096] * 40
    values = [
        cyem.sample(*model, steps=8, paths=m, system="gaussian", seed=s)
        for s, m in enumerate(sizes)
    ]
    means = np.cumsum(np.concatenate(values)) / np.arange(1, sum(sizes) + 1)
    assert count == 1 + np.flatnonzero(np.abs(means - 1) < 0.002)[0]


def test_parts_pool_to_the_whole():
    values = np.random.default_rng(0).normal(size=100)
    key = {"case": 1, "dim": 2, "steps": 3, "system": "haar", "seconds": 1.0}
    parts = [
        {**key, "paths": len(p), "mean": p.mean(), "squares": p.var() * len(p)}
        for p in np.split(values, [7, 60])
    ]
    row = cases.pooled(pd.DataFrame(parts)).iloc[0]
    assert (row["mean"], row.variance, row.seconds) == pytest.approx(
        (values.mean(), values.var(ddof=1), 3)
    )


def test_the_sampling_figure_is_drawn_from_new_and_from_older_results(tmp_path):
    result = runs.run("sampling", "beyond/sampling", 0, dim=4, steps=8, paths=2**12)
    rows = Sheet([result], tmp_path).rows("sampling").query("count == 4096")
    errors = rows.pivot(index="case", columns="sampling", values="stderr")
    assert (errors.walsh < errors.independent)[[1, 3]].all()
    assert (errors.sobol < errors.independent)[[1, 3]].all()
    for name, results in {"new": [result], "old": committed("huge").results}.items():
        beyond_plots._sampling(Sheet(results, tmp_path / name))
        assert (tmp_path / name / "figures" / "sampling.png").exists()


def test_jobs_draw_different_seeds():
    assert len({next(tools.seeds(seed, name)) for seed in (0, 1) for name in "ab"}) == 4


def test_the_committed_run_agrees_with_the_published_tables():
    rows = cases.pooled(committed("cases").rows("case"))
    assert len(rows) == 104
    assert set(rows.paths) == {2**20}
    first, second = (cases.interval_table(rows[rows.case == case]) for case in (1, 2))
    assert np.all(np.abs([*first.z, *second.z, *first["z exact"]]) < 4)


def test_the_committed_run_shows_weak_order_one():
    for _, rows in committed("theorems").rows("weak_order").groupby("system"):
        order, stderr = theorems.fitted_order(rows)
        assert abs(order - 1) < 4 * stderr + 0.05  # the second-order term is 5% at n = 8
