import sys

import numpy as np
import pytest
from matplotlib.figure import Figure

import cyem
from tests.reference import assert_within


@pytest.fixture(scope="module")
def study():
    sde, _ = cyem.paper.case(3, 64)
    return cyem.convergence(
        sde,
        lambda x: np.cos(x.sum() / 8),
        steps=[64, 4],
        systems=["Walsh", "gaussian"],
        paths=20_000,
        seed=0,
    )


def test_shows_the_bias_of_each_system(study):
    for n in (4, 64):
        assert_within(study.estimates["walsh", n], (1 - (1 - np.cos((64 / n) ** 0.5)) / 64) ** n)
        assert_within(study.estimates["gaussian", n], np.exp(-0.5))
    header, first, second = (line.split() for line in str(study).splitlines())
    assert header == ["steps", "walsh", "gaussian"]
    assert (first[0], second[0]) == ("4", "64")
    assert float(first[1]) == pytest.approx(study.estimates["walsh", 4].mean, abs=1e-4)


def test_plots_those_estimates(study):
    ax = study.plot(Figure().subplots())
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["walsh", "gaussian"]
    assert list(ax.lines[0].get_ydata()) == [study.estimates["walsh", n].mean for n in (4, 64)]


def test_names_the_missing_extra(study, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match=r"cyem\[plot\]"):
        study.plot()


def test_array_payoffs_and_a_single_warning():
    sde = cyem.SDE([0.0, 1.0], diffusion=1.0)
    with pytest.warns(cyem.PerformanceWarning) as caught:
        study = cyem.convergence(sde, np.argsort, steps=[1, 2], paths=10, seed=0)
    assert len(caught) == 1
    assert len(str(study).splitlines()) == 5
    with pytest.raises(ValueError, match="entry must be"):
        study.plot()


def test_columns_draw_their_own_starts():
    sde = cyem.SDE(lambda rng: rng.normal(size=1), diffusion=1.0)
    study = cyem.convergence(sde, np.sum, steps=[1, 2], paths=10, save_at=[0], seed=0)
    assert len({estimate.mean[0] for estimate in study.estimates.values()}) == len(study.estimates)


def test_a_cell_that_blows_up_says_so():
    sde = cyem.SDE(10.0, lambda t, x: -(x**3), 1.0)
    study = cyem.convergence(sde, np.sum, steps=[16, 256], systems="auto", paths=10, seed=0)
    assert list(study.failures) == [("auto", 16)]
    assert np.isnan(study.estimates["auto", 16].mean)
    assert ["blew up" in line for line in str(study).splitlines()] == [False, True, False]
    assert np.isfinite(study.plot(Figure().subplots()).lines[0].get_ydata()[1])
    with pytest.raises(cyem.NonFiniteError):
        cyem.convergence(sde, np.sum, steps=[16], systems="auto", paths=10)
    with pytest.raises(
        TypeError, match=r"convergence\(\) got an unexpected keyword argument 'system'"
    ):
        cyem.convergence(sde, np.sum, steps=[16], system="walsh", paths=10)


def test_rows_may_be_step_lengths_as_an_endless_run_needs():
    sde, track = cyem.SDE(0.0, diffusion=1.0), {"hit": cyem.Exit(lambda t, x: 1 - x * x)}
    run = {"track": track, "t_end": np.inf, "paths": 200}

    def time(x, hit):
        return hit.time

    study = cyem.convergence(sde, time, dt=[0.01, 0.1], systems=["rademacher"], seed=5, **run)
    assert study.steps == (0.1, 0.01)
    assert str(study).split()[0] == "dt"
    alone = cyem.expectation(sde, time, dt=0.01, system="rademacher", seed=6, **run)
    assert study.estimates["rademacher", 0.01].mean == alone.mean
    with pytest.raises(TypeError, match="either steps or dt"):
        cyem.convergence(sde, time, **run)
