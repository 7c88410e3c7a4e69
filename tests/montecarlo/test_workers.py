"""Workers compute what the caller would, or the call is refused with the cause."""

import importlib
import multiprocessing
import pickle
import random
import sys
import textwrap
import threading
import time
import warnings
from concurrent.futures import Executor, ProcessPoolExecutor

import numpy as np
import pytest
from distributed import Client

import cyem
from cyem._distributed import executors, worker
from tests.clusters import local_cluster

SIZES = {"steps": 4, "paths": 64, "seed": 0}
pytestmark = pytest.mark.filterwarnings("ignore::cyem.PerformanceWarning")


def new_pool(method="spawn", **options):
    return ProcessPoolExecutor(2, multiprocessing.get_context(method), **options)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """On the path of the caller and of the workers."""
    path = tmp_path_factory.mktemp("modules")
    (path / "site-packages").mkdir()
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(path)
        patch.syspath_prepend(path / "site-packages")
        patch.setattr(sys, "dont_write_bytecode", True)
        yield path


@pytest.fixture(scope="module")
def pool(folder):
    with new_pool() as pool:
        list(pool.map(time.sleep, [0.1, 0.1]))  # starts both, before a test changes anything
        yield pool


@pytest.fixture(scope="module")
def dask(folder):
    with local_cluster(2) as cluster, Client(cluster) as client:
        yield client


@pytest.fixture
def module(folder):
    made = []

    def make(name, source, where=folder):
        (where / f"{name}.py").write_text("import numpy as np\n" + textwrap.dedent(source))
        importlib.invalidate_caches()
        sys.modules.pop(name, None)
        made.append(name)
        return importlib.import_module(name)

    yield make
    for name in made:
        sys.modules.pop(name, None)


def decayed(drift, executor):
    """The rate at which x' = drift(t, x) decays, read off four Euler steps."""
    (end,) = np.unique(cyem.simulate(cyem.SDE([1.0], drift), executor=executor, **SIZES))
    return pytest.approx(4 * (1 - end**0.25))


MODEL = """
    import abc, dataclasses, enum, functools, threading
    import swept_helper
    from swept_helper import helped

    RATE, TABLE, SETTINGS, LOCK = 0.5, np.zeros(1), {}, threading.Lock()

    def reads_global(t, x): return -RATE * x
    def reads_array(t, x): return -TABLE * x
    def reads_dict(t, x): return -SETTINGS["rate"] * x
    def reads_helper(t, x): return -swept_helper.RATE * x
    def calls_helper(t, x): return helped(x)
    def reads_by_string(t, x): return -getattr(swept_helper, "ra".upper() + "TE") * x
    def holds_a_lock(t, x):
        with LOCK:
            return -RATE * x

    @functools.cache
    def sign(): return -1
    def calls_cached(t, x): return sign() * RATE * x

    class Kind(enum.Enum):
        DECAY = -1

    class Base(abc.ABC):
        rate = 0.5
        def __call__(self, t, x): return -self.rate * x

    @dataclasses.dataclass(frozen=True)
    class Model(Base):
        kind: Kind = Kind.DECAY
        def __call__(self, t, x):
            return super().__call__(t, x) if self.kind is Kind.DECAY else x

    class Lazy:
        @functools.cached_property
        def sign(self): return -1
        def drift(self, t, x): return self.sign * RATE * x

    reads_class, has_property = Model(), Lazy().drift
    has_property.__self__.sign
    is_partial = functools.partial(reads_global)
"""
HELPER = """
    import threading
    RATE, UNUSED = 0.5, threading.Lock()
    def helped(x): return -RATE * x
"""
DRIFTS = (
    "reads_global reads_array reads_dict reads_helper calls_helper reads_by_string holds_a_lock "
    "calls_cached reads_class has_property is_partial"
)


@pytest.mark.parametrize(
    ("kind", "name"),
    [
        *(("pool", name) for name in DRIFTS.split()),
        ("dask", "reads_global"),
        ("dask", "reads_class"),
    ],
)
def test_a_sweep_of_module_state_reaches_the_workers(kind, name, module, request):
    helper, model = module("swept_helper", HELPER), module("swept", MODEL)
    for rate in (1.0, 2.0, 3.0):
        model.RATE = helper.RATE = model.TABLE[0] = model.SETTINGS["rate"] = model.Base.rate = rate
        assert decayed(getattr(model, name), request.getfixturevalue(kind)) == rate


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_forked_pool_is_not_stale(module):
    module("swept_helper", HELPER)
    model = module("swept", MODEL)
    with new_pool("fork") as pool:
        for model.RATE in (1.0, 2.0):
            model.Base.rate = 1 + model.RATE
            assert decayed(model.reads_global, pool) == model.RATE
            assert decayed(model.reads_class, pool) == 1 + model.RATE


def test_workers_inside_the_caller_leave_its_classes_alone(module):
    model = module("shared", "class Model:\n  def drift(self, t, x): return -RATE * x")
    with local_cluster(1, processes=False) as cluster, Client(cluster) as client:
        for model.RATE in (1.0, 2.0):
            assert decayed(model.Model().drift, client) == model.RATE


def test_args_trackers_and_jumps_see_the_sweep_too(module, pool):
    source = """
        LEVEL = 1.0
        def level(t, x): return LEVEL - x[0]
        def size(t, x, z): return 0.1 * LEVEL * z
        def drift(t, x, rate): return -rate() * x
        def rate(): return LEVEL
        def payoff(x, out): return out.time
    """
    model = module("tracked", source)
    jumps = cyem.Jumps(0.5, model.size)
    sde = cyem.SDE([0.0], model.drift, 1.0, args={"rate": model.rate}, jumps=jumps)
    options, found = {"track": {"out": cyem.Exit(model.level)}, **SIZES}, []
    for model.LEVEL in (0.5, 1.0):
        here, there = (cyem.sample(sde, model.payoff, executor=e, **options) for e in (None, pool))
        np.testing.assert_array_equal(there, here)
        found.append(there.mean())
    assert found[0] < found[1]


def test_an_edited_or_unimportable_module_is_sent(module, pool, tmp_path, monkeypatch):
    for rate in (1, 2):
        assert decayed(module("edited", f"def drift(t, x): return -{rate} * x").drift, pool) == rate
    monkeypatch.syspath_prepend(tmp_path)
    hidden = module("hidden", "def drift(t, x): return -3 * x", tmp_path)
    assert decayed(hidden.drift, pool) == 3


def test_code_that_can_only_go_by_name_still_runs_and_is_checked(module, pool):
    source = """
        import threading
        RATE = 1.0
        def guarded(function, lock=threading.Lock()):
            def drift(t, x):
                with lock:
                    return function(t, x)
            drift.__qualname__ = "drift"
            return drift
        drift = guarded(lambda t, x: -RATE * x)

        class Named:
            def __init_subclass__(cls, name): pass
        class Model(Named, name="decay"):
            def __call__(self, t, x): return -RATE * x
    """
    model = module("by_name", source)
    assert [decayed(model.drift, pool), decayed(model.Model(), pool)] == [1, 1]
    model.RATE = 2.0
    for drift in (model.drift, model.Model()):
        with pytest.raises(ValueError, match="would not compute what the caller does"):
            decayed(drift, pool)


def test_a_cache_that_only_the_caller_has_filled_is_no_reason_to_refuse(module, pool):
    source = """
        import functools
        @functools.singledispatch
        def opposite(x): return -x
        def drift(t, x): return opposite(x)
    """
    model = module("dispatching", source)
    assert [decayed(model.drift, executor) for executor in (None, None, pool)] == [1, 1, 1]


def test_a_modules_own_exception_comes_back(module, pool):
    source = """
        class Late(Exception): pass
        def drift(t, x):
            if np.frombuffer(x.tobytes())[0] == 0.75**3:
                raise Late
            return -x
    """
    model = module("raising", source)
    with pytest.raises(model.Late) as caught:
        decayed(model.drift, pool)
    assert "run_task" in str(caught.value.__cause__)


def test_what_cannot_be_sent_is_refused_even_where_no_probe_sees_it(
    module, folder, pool, monkeypatch
):
    drift = "def drift(t, x):\n  {}\n  return np.where(x > {}, 0, -x)"
    levels = module("levels", "LEVEL = 1e30")
    inside = module("inside", drift.format("import levels", "levels.LEVEL"))
    installed = module(
        "installed", "LEVEL = 1e30\n" + drift.format("", "LEVEL"), folder / "site-packages"
    )
    locked = module(
        "locked",
        "import threading, types\nALL = types.SimpleNamespace(lock=threading.Lock(), level=1e30)\n"
        + drift.format("", "ALL.level"),
    )
    reader = module("reader", drift.format("import os", "float(os.getenv('MY_LEVEL', 1e30))"))
    causes = {inside: "levels.LEVEL", installed: "installed.LEVEL", locked: "locked.ALL"}
    causes[reader] = "variable MY_LEVEL"
    for model in causes:
        assert decayed(model.drift, pool) == 1
    levels.LEVEL = installed.LEVEL = locked.ALL.level = 2e30
    monkeypatch.setenv("MY_LEVEL", "2e30")
    for model, cause in causes.items():
        with pytest.raises(ValueError, match=f"would not compute what the caller does.*{cause}"):
            decayed(model.drift, pool)


@pytest.mark.parametrize("reader", ["rare_branch", "untraced", "payoff", "start"])
def test_state_that_no_name_leads_to_is_caught_by_its_results(reader, pool, monkeypatch):
    def hidden():
        return getattr(sys, "hidden", 1.0)

    def untraced(t, x):
        return -hidden() * np.frombuffer(np.asarray(x, float).tobytes())

    sde, f = {
        "rare_branch": (cyem.SDE([1.0], lambda t, x: np.where(x > 1e9 * hidden(), 0, -x)), np.sum),
        "untraced": (cyem.SDE([1.0], untraced), np.sum),
        "payoff": (cyem.SDE([1.0], diffusion=1.0), lambda x: 1e-30 * hidden() * x[0]),
        "start": (cyem.SDE(lambda rng: hidden() * rng.random(1), diffusion=1.0), np.sum),
    }[reader]
    here, there = (cyem.sample(sde, f, executor=e, **SIZES) for e in (None, pool))
    np.testing.assert_array_equal(there, here)
    monkeypatch.setattr(sys, "hidden", 1 + 1e-6, raising=False)
    with pytest.raises(ValueError, match="give other results there"):
        cyem.sample(sde, f, executor=pool, **SIZES)


OWN = np.random.default_rng(0)


class Drawing:
    generator = random.Random(0)

    def __call__(self, rng):
        return [self.generator.gauss(0, 1)]


@pytest.mark.parametrize(
    "start",
    [lambda rng: OWN.normal(size=1), Drawing(), lambda rng: np.random.normal(size=1)],  # noqa: NPY002
)
def test_starts_from_the_users_own_generator_are_refused(start, pool):
    sde = cyem.SDE(start)
    assert np.unique(cyem.simulate(sde, **SIZES)).size == SIZES["paths"]
    with pytest.raises(ValueError, match="randomness or state of its own"):
        cyem.simulate(sde, executor=pool, **SIZES)


def test_a_worker_with_another_version_or_a_missing_package_refuses(
    module, pool, tmp_path, monkeypatch
):
    (packages := tmp_path / "site-packages").mkdir()
    monkeypatch.syspath_prepend(packages)
    with pytest.raises(ValueError, match="No module named 'absent'"):
        decayed(module("absent", "def drift(t, x): return -x", packages).drift, pool)
    monkeypatch.setattr(worker, "VERSIONS", "9.9")
    with pytest.raises(ValueError, match=r"the caller has 9\.9"):
        decayed(lambda t, x: -x, pool)


def test_warnings_on_workers_reach_the_caller_once(tmp_path):
    def start(rng):
        warnings.warn("far from home", RuntimeWarning, stacklevel=1)
        return np.ones(1)

    with pytest.warns(RuntimeWarning):
        sde = cyem.SDE(start, lambda t, x: -x)
    setup = f"import os; os.environ.update(CC='absent', CYEM_CACHE_DIR={str(tmp_path)!r})"
    with new_pool(initializer=exec, initargs=(setup,)) as pool, pytest.warns(Warning) as caught:  # noqa: PT030
        found = cyem.expectation(sde, lambda x: x[0], executor=pool, steps=4, paths=999, seed=0)
    assert (found.backend, found.mean) == ("numpy", pytest.approx(0.75**4))
    caught = [w for w in caught if str(w.message).startswith("on a worker")]
    assert [w.category for w in caught] == [RuntimeWarning, cyem.PerformanceWarning]
    assert "no C compiler" in str(caught[1].message)
    assert caught[1].filename == __file__


MATRIX = np.random.default_rng(0).normal(size=(100, 100)) / 10
DENSE = cyem.SDE(np.ones(100), lambda t, x: MATRIX @ x, 1.0), lambda x: x[0]


class Weighing(Executor):
    _max_workers = 2

    def __init__(self, pool):
        self.pool, self.sizes = pool, []

    def submit(self, *task):
        self.sizes.append(len(pickle.dumps(task)))
        return self.pool.submit(*task)


@pytest.mark.parametrize("announced", [2, 1])
def test_a_large_model_is_not_sent_with_every_task(announced, pool, monkeypatch):
    monkeypatch.setattr(executors, "_TASK_NANOSECONDS", 2e6)
    weighing, options = Weighing(pool), {"steps": 32, "paths": 20_000, "seed": 0}
    weighing._max_workers = announced  # with 1, the other worker is found by a miss
    there = cyem.expectation(*DENSE, executor=weighing, **options)
    assert there.mean == cyem.expectation(*DENSE, **options).mean
    assert len(weighing.sizes) > 40
    assert sum(size > MATRIX.nbytes for size in weighing.sizes) <= 8


def test_a_dask_worker_that_joins_is_sent_the_model_once_and_used(monkeypatch):
    supplied, windows, answered = [], [], threading.Event()
    run, task_size = Client.run, executors.ExecutorRunner._task_size

    def spy(client, function, *args, workers, **options):
        supplied.extend(workers)
        return run(client, function, *args, workers=workers, **options)

    def size_and_scale(runner, left, total, window):
        windows.append(window)
        if not answered.is_set():
            answered.set()
            cluster.scale(2)
        elif len(windows) == 4:
            client.wait_for_workers(2)
            time.sleep(executors._RECOUNT_SECONDS)
        return task_size(runner, left, total, window)

    monkeypatch.setattr(executors, "_TASK_NANOSECONDS", 1e7)
    options = {"steps": 32, "paths": 40_000, "seed": 0}
    with local_cluster(1) as cluster, Client(cluster) as client:
        with monkeypatch.context() as patch:
            patch.setattr(Client, "run", spy)
            patch.setattr(executors.ExecutorRunner, "_task_size", size_and_scale)
            there = cyem.expectation(*DENSE, executor=client, **options)
        executed = client.run(lambda dask_worker: dask_worker.state.executed_count)
    assert sorted(supplied) == sorted(executed)
    assert (windows[0], windows[-1], len(executed)) == (3, 6, 2)
    assert min(executed.values()) > 0
    assert there.mean == cyem.expectation(*DENSE, **options).mean


def test_a_worker_keeps_few_calls():
    for number in range(9):
        worker.receive(bytes([number]), b"unopened")
    assert len(worker._calls) == worker._CALLS_KEPT
    assert isinstance(worker.run_task("", bytes([0]), None, 0, 1), worker.MissingPayload)
