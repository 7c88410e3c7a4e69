"""cyem beside other ways to run the paper's Cases 1 and 2: one thread, float64."""

from collections import defaultdict
from pathlib import Path

from matplotlib.figure import Figure

import cyem
from benchmarks import checking, report, timing

PEERS = {
    "diffrax, vmap": "with_diffrax.mapped",
    "diffrax, batched": "with_diffrax.batched",
    "torchsde": "with_torchsde.euler",
    "sdepy": "with_sdepy.euler",
    "NumPy, Gaussian": "with_numpy.gaussian",
    "Numba, Gaussian": "with_numba.gaussian",
    "Numba, +-1 across coordinates": "with_numba.signs_across_coordinates",
    "Numba, +-1 across paths": "with_numba.signs_across_paths",
}
LIBRARIES, SIGN_LOOPS = list(PEERS)[:4], list(PEERS)[6:]
FLOOR = "floor: x = a*x + b"
STEPS = {32: 1024, 256: 1024, 65536: 256}

Problem = tuple[int, int]  # case, dimension
Times = dict[Problem, dict[str, float]]


def _measure(rounds: int) -> tuple[Times, dict[str, list[tuple[float, float]]]]:
    """The times, and each peer's compile seconds and z-scores."""
    times, notes = {}, defaultdict(list)
    for dim, steps in STEPS.items():
        for case in (1, 2):
            model = cyem.paper.case(case, dim)
            found = {name: checking.find(path) for name, path in PEERS.items()}
            peers = {
                n: checking.CheckedPeer(p(case, dim, steps), steps) for n, p in found.items() if p
            }
            slow = {
                name: peer.contender() for name, peer in peers.items() if name not in SIGN_LOOPS
            }
            fast = {name: peer.contender() for name, peer in peers.items() if name in SIGN_LOOPS}
            fast |= {f"cyem {s}": timing.cyem_run(*model, s, steps) for s in cyem.SYSTEMS}
            fast[FLOOR] = timing.floor()
            # The fast ones are close to each other, so they get a turn after every slow one.
            times[case, dim] = timing.race(slow, rounds, between=fast)
            for name, peer in peers.items():
                notes[name].append((peer.compile_seconds, peer.z_score(*model)))
    return times, notes


def _ratios(
    times: Times, peers: list[str], systems: list[str], dims: tuple[int, ...] = tuple(STEPS)
) -> list[float]:
    """The fastest of `peers` over each of cyem's `systems`."""
    return [
        min(own[peer] for peer in peers if peer in own) / own[f"cyem {system}"]
        for (_, dim), own in times.items()
        for system in systems
        if dim in dims and any(peer in own for peer in peers)
    ]


def _figures(times: Times) -> str:
    signs = ["walsh", "rademacher"]
    numpy = _ratios(times, ["NumPy, Gaussian"], [*signs, "haar"], (32, 256))
    floor = [1 / ratio for ratio in _ratios(times, [FLOOR], signs, (256,))]
    rows = [
        ["fastest SDE library / walsh, rademacher", report.span(_ratios(times, LIBRARIES, signs))],
        ["NumPy / walsh, rademacher, haar; d = 32, 256", report.span(numpy)],
        *(
            [
                f"faster Numba +-1 / walsh, rademacher; d = {d}",
                report.span(_ratios(times, SIGN_LOOPS, signs, (d,))),
            ]
            for d in STEPS
        ),
        ["walsh, rademacher / floor; d = 256", report.span(floor)],
        [
            "Numba Gaussian / gaussian",
            report.span(_ratios(times, ["Numba, Gaussian"], ["gaussian"])),
        ],
        ["walsh-bch / walsh", report.span(_ratios(times, ["cyem walsh-bch"], ["walsh"]))],
    ]
    return report.figures(rows)


def _chart(times: Times, path: Path) -> None:
    figure = Figure((10, 5), layout="constrained")
    for ax, case in zip(figure.subplots(1, 2, sharey=True, sharex=True), (1, 2), strict=True):
        own = times[case, 256]
        names = sorted(own, key=times[1, 256].__getitem__, reverse=True)
        colours = [
            "#1f6fb2" if n.startswith("cyem") else "#222222" if n == FLOOR else "#aaaaaa"
            for n in names
        ]
        values = [own[name] for name in names]
        # Dots, since a bar's length means nothing on a logarithmic axis.
        ax.scatter(values, names, c=colours, s=45, zorder=2)
        for name, value in zip(names, values, strict=True):
            ax.annotate(
                f"{value:.3g}", (value, name), (7, 0), textcoords="offset points", va="center"
            )
        ax.grid(axis="y", color="#eeeeee")
        ax.set(xscale="log", xlabel="ns per coordinate-step; left is faster", title=f"Case {case}")
        ax.set_xlim(0.005, 4 * max(own.values()))
    figure.suptitle("d = 256, n = 1024, float64, one thread")
    figure.savefig(path, dpi=110)


def run(rounds: int, folder: Path) -> str:
    with timing.one_core():
        times, notes = _measure(rounds)
    _chart(times, folder / "field.png")
    rows = [
        [
            name,
            *(own.get(name, "missing") for own in times.values()),
            *([f"{max(column):.1f}" for column in zip(*notes[name], strict=True)] or ["", ""]),
        ]
        for name in (*PEERS, *(f"cyem {system}" for system in cyem.SYSTEMS), FLOOR)
    ]
    header = ["ns per coordinate-step", *(f"Case {c}, d={d}" for c, d in times), "compile s", "z"]
    return f"{report.table(header, rows)}\n\n{_figures(times)}"
