"""Rows that depend on each other, and independent rows that are arranged as if they did."""

import numpy as np
from scipy.signal import lfilter


def series(rng, n_rows, n_features, rho):
    """Return a stationary AR(1) series whose rows are standard normal."""
    shocks = rng.normal(size=(n_rows, n_features))
    shocks[1:] *= np.sqrt(1 - rho**2)
    return lfilter([1], [1, -rho], shocks, axis=0)


def metropolis(rng, n_steps, n_features, step):
    """Return a random-walk chain on the standard normal."""
    chain = step * rng.normal(size=(n_steps, n_features))
    state = rng.normal(size=n_features)
    for row, level in zip(chain, np.log(rng.random(n_steps)), strict=True):
        proposal = state + row
        state = proposal if level < (state @ state - proposal @ proposal) / 2 else state
        row[:] = state
    return chain


def near_copies(rng, n_rows, times):
    """Return standard normal rows of three columns, each measured several times."""
    rows = np.repeat(rng.normal(size=(n_rows, 3)), times, axis=0)
    return rows + 0.05 * rng.normal(size=rows.shape)


def sensors(rng, reporter, rho, apart=0):
    """Return a log in which row i is the next of sensor `reporter[i]`."""
    rows = np.empty((len(reporter), 4))
    for sensor in np.unique(reporter):
        own = reporter == sensor
        rows[own] = series(rng, own.sum(), 4, rho) + apart * rng.normal(size=4)
    return rows


def stacked(rng, n_classes, n_rows, apart=4):
    """Return independent rows, class by class."""
    classes = np.sort(rng.integers(n_classes, size=n_rows))
    return rng.normal(size=(n_rows, 3)) + apart * rng.normal(size=(n_classes, 3))[classes]


def correlated(rng, n_rows, correlation):
    """Return independent rows of three equally correlated columns."""
    common, own = rng.normal(size=(n_rows, 1)), rng.normal(size=(n_rows, 3))
    return np.sqrt(correlation) * common + np.sqrt(1 - correlation) * own


def loss(model, n_features):
    """Return the nats by which fresh standard normal rows score below their true density."""
    fresh = np.random.default_rng(99).normal(size=(5000, n_features))
    truth = -((fresh**2).sum(axis=1) + n_features * np.log(2 * np.pi)) / 2
    return (truth - model.score_samples(fresh)).mean()
