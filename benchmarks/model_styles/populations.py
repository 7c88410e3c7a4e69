# mypy: allow-untyped-defs
"""Ecology, epidemics and crowds."""

import math
from collections import namedtuple
from types import SimpleNamespace

import numpy as np

import cyem
from benchmarks.model_styles.entry import Entry, model


@model
def competing_species():
    """np.asarray and A.dot, for 50 species."""
    rng = np.random.default_rng(0)
    growth, rivalry = rng.uniform(0.5, 1, 50), np.eye(50) + rng.uniform(0, 0.02, (50, 50))

    def drift(t, n):
        n = np.asarray(n, dtype=float)
        n[n < 0] = 0
        return n * (growth - rivalry.dot(n))

    def batched(t, n):
        n = np.maximum(n, 0)
        return n * (growth - n @ rivalry.T)

    sde = cyem.SDE(np.full(50, 0.3), drift, lambda t, n: np.diag(0.1 * n))
    return Entry(sde, batched, lambda t, n, dw: 0.1 * n * dw)


@model
def lockdown():
    """A dict of parameters chosen by t."""
    phases = {
        "open": {"contact": 3.0, "recovery": 1.0},
        "closed": {"contact": 0.8, "recovery": 1.2},
    }

    def drift(t, y):
        p = phases["closed" if 0.3 <= t < 0.7 else "open"]
        susceptible, infected, _ = y
        cases = p["contact"] * susceptible * infected
        return [-cases, cases - p["recovery"] * infected, p["recovery"] * infected]

    sde = cyem.SDE([0.95, 0.05, 0.0], drift, 0.002)
    return Entry(sde, lambda t, y: np.stack(drift(t, y.T), 1))


@model
def age_groups():
    """A state of shape (3, 16), einsum and a table of weeks."""
    contacts = 0.3 / (1 + abs(np.subtract.outer(range(16), range(16))))
    weekly = [1.0, 1.0, 0.6, 0.4, 0.5, 0.8, 1.0, 1.0]

    def drift(t, y):
        susceptible, exposed, infected = y
        force = weekly[int(7 * t)] * np.einsum("ij,j->i", contacts, infected)
        return np.vstack([-force * susceptible, force * susceptible - exposed, exposed - infected])

    def batched(t, y):
        cases = weekly[int(7 * t)] * (y[:, 2] @ contacts) * y[:, 0]
        return np.stack([-cases, cases - y[:, 1], y[:, 1] - y[:, 2]], 1)

    return Entry(cyem.SDE(np.outer([0.9, 0.05, 0.05], np.ones(16)), drift, 0.002), batched)


@model
def spread_on_a_network():
    """Lists of neighbours, and sum over a generator."""
    n = 60
    neighbours = [[(i + k) % n for k in (1, -1, 7 + i % 5)] for i in range(n)]

    def drift(t, p):
        return [0.6 * (1 - p[i]) * sum(p[j] for j in neighbours[i]) - p[i] for i in range(n)]

    adjacency = np.zeros((n, n))
    adjacency[np.array(neighbours), np.arange(n)[:, None]] = 1
    sde = cyem.SDE(np.linspace(0, 0.2, n), drift, 0.02)
    return Entry(sde, lambda t, p: 0.6 * (1 - p) * (p @ adjacency) - p)


@model
def harvested_fishery():
    """A namespace with a `time`, a named tuple and `and`."""
    config = SimpleNamespace(time=0.6, quota=0.4, floor=0.45)
    State = namedtuple("State", "fish effort")

    def drift(t, y):
        now = State(*y)
        is_open = t < config.time and now.fish > config.floor
        catch = min(config.quota, now.effort * now.fish) if is_open else 0
        return State(now.fish * (1 - now.fish) - catch, catch - 0.2 * now.effort)

    def batched(t, y):
        fish, effort = y.T
        catch = np.minimum(0.4, effort * fish) * (fish > 0.45) * (t < 0.6)
        return np.stack([fish * (1 - fish) - catch, catch - 0.2 * effort], 1)

    return Entry(cyem.SDE([0.5, 0.8], drift, 0.1), batched)


@model
def bounded_confidence():
    """A comprehension that filters on the state."""
    n = 16

    def drift(t, opinions):
        pulls = np.zeros(n)
        for i, own in enumerate(opinions):
            heard = [other for other in opinions if abs(other - own) < 0.25]
            pulls[i] = sum(heard) / len(heard) - own
        return pulls

    def batched(t, x):
        heard = abs(x[:, None] - x[:, :, None]) < 0.25
        return (heard * x[:, None]).sum(2) / heard.sum(2) - x

    return Entry(cyem.SDE(np.linspace(0, 1, n) ** 1.1, drift, 0.05), batched)


@model
def seasonal_predators():
    """A guard that raises, and try around math."""

    def drift(t, y):
        prey, predators = y
        if prey > 1e6:
            raise ValueError("the prey has exploded")
        try:
            crowding = math.log(prey)
        except ValueError:
            crowding = 0.0
        eaten = prey * predators / (1 + prey)
        season = 1 + 0.3 * math.cos(2 * math.pi * t)
        return [-season * prey * crowding - eaten, eaten - 0.3 * predators]

    def batched(t, y):
        prey, predators = y.T
        eaten = prey * predators / (1 + prey)
        crowding = np.log(np.where(prey > 0, prey, 1))
        season = 1 + 0.3 * math.cos(2 * math.pi * t)
        return np.stack([-season * prey * crowding - eaten, eaten - 0.3 * predators], 1)

    return Entry(cyem.SDE([0.1, 0.5], drift, 0.1), batched)
