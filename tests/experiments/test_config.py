import importlib.util

import pytest

from experiments import config, plan


def test_the_default_is_the_published_size():
    settings = config.load({})
    assert (settings["steps"], settings["paths"], settings["trials"]) == (2**10, 2**20, 100)
    assert (len(settings["dims"]), len(settings["epsilons"])) == (13, 11)
    assert sum(job["paths"] for job in plan.jobs(settings)["cases"].values()) == 26 * 2**20


@pytest.mark.parametrize("paths", ["2**20", "2^20", " 2 ** 20", "1048576", 1048576.0, "1.048576e6"])
def test_numbers_as_people_type_them(paths):
    assert config.load({"paths": paths, "epsilon": "1e-3"}) == config.load({})


def test_different_settings_never_share_a_folder():
    configs = [
        {},
        {"scale": "quick"},
        {"scale": "smoke"},
        {"seed": 1},
        {"scale": "quick", "seed": 1},
    ]
    assert len({config.load(changes)["name"] for changes in configs}) == len(configs)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"scael": "quick"}, "unknown config key 'scael'. Did you mean 'scale'"),
        ({"scale": "tiny"}, "'scale'.*not one of"),
        ({"paths": "1,000"}, "'paths': '1,000' is not of type 'integer'"),
        ({"paths": 2.5}, "'paths'"),
        ({"steps": True}, "'steps'"),
        ({"epsilon": float("nan")}, "'epsilon'"),
        ({"dims": [32, 32]}, "'dims'.*non-unique"),
    ],
)
def test_mistakes_are_named(changes, message):
    with pytest.raises(config.ConfigError, match=message):
        config.load(changes)


def test_leading_zeros_are_decimal_and_clock_times_are_refused(tmp_path):
    (first := tmp_path / "a.yaml").write_text(
        "seed: 010\ndims: [032, 048]\nsteps: 1:30\npaths: 070"
    )
    (second := tmp_path / "b.json").write_text('{"paths": 56}')
    typed = config.misread([first, second])
    with pytest.raises(config.ConfigError, match="'steps': '1:30'"):
        config.load(typed)
    del typed["steps"]
    assert config.load(typed) == config.load({"seed": 10, "dims": [32, 48]})


def test_a_rebuild_makes_results_stale(tmp_path, monkeypatch):
    spec = importlib.util.spec_from_file_location("cyem", tmp_path / "__init__.py")
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: spec)
    digests = set()
    for name, content in (("engine.so", "old"), ("engine.so", "new"), ("solve.py", "edited")):
        (tmp_path / name).write_text(content)
        digests.add(plan.simulation_digest())
    assert len(digests) == 3
