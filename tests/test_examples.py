"""The examples of per-path inputs and impulses give the right numbers."""

import numpy as np

import cyem
from examples import dosing, particle_filter


def test_a_shared_vector_start_with_a_parameter_for_each_path():
    rates = np.array([1.0, 2.0, 3.0])
    sde = cyem.SDE([10.0, 20.0], lambda t, x, rate: rate, args={"rate": cyem.PerPath(rates)})
    np.testing.assert_allclose(cyem.simulate(sde, steps=1), rates[:, None] + [10, 20])


def test_dosing_follows_its_closed_form():
    times = dosing.BLOOD_SAMPLES
    found = cyem.expectation(
        dosing.patients, dosing.concentration, t_end=72, dt=0.02, save_at=times, seed=0
    )
    exact = dosing.exact_mean(times)
    assert np.all(abs(found.mean - exact) < 4 * found.stderr + 0.015 * exact)  # Euler's bias


def test_the_particle_filter_agrees_with_kalmans_on_a_linear_model(monkeypatch):
    monkeypatch.setattr(particle_filter, "drift", lambda t, x: -x)
    monkeypatch.setattr(particle_filter, "TIMES", np.linspace(0, 2, 5))
    observations = np.array([0.5, 0.1, -0.3, 0.2])
    history = particle_filter.filtered(observations, np.random.default_rng(0))
    mean, variance, decay = 0.0, 1.0, np.exp(-0.5)
    for particles, observed in zip(history, observations, strict=True):
        variance = decay**2 * variance + particle_filter.NOISE**2 * (1 - decay**2) / 2
        gain = variance / (variance + particle_filter.OBSERVATION_ERROR**2)
        mean, variance = decay * mean + gain * (observed - decay * mean), (1 - gain) * variance
        # Weighting and resampling leave about a third of the particles' worth.
        assert abs(particles.mean() - mean) < 4 * np.sqrt(3 * variance / len(particles))
        assert abs(particles.var() / variance - 1) < 4 * np.sqrt(6 / len(particles))
