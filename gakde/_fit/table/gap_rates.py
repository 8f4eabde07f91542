"""Learns where a gap itself tells something of its row, as a missing cause of death does."""

from dataclasses import replace

import numpy as np

from gakde._data.distinct import Rows
from gakde._model.density import Density
from gakde._typing import Floats

# Gaps are telling if the kernels predict those of held-out rows better than one rate does, by this
# many nats in all and this many a row.
LEAST_EVIDENCE, LEAST_GAIN = 10.0, 0.02
# Each kernel's rate is shrunk toward the table's by this many rows.
PRIOR_ROWS = 1.0
N_STEPS = 4


def with_gap_rates(kernels: Density, rows: Rows, n_rows: float) -> Density:
    """Give the kernels their own rates of gaps, in the columns where those differ."""
    gaps, weights = np.isnan(rows.values), rows.weights * (n_rows / rows.weights.sum())
    fewer = np.minimum(weights @ gaps, weights @ ~gaps)
    if len(kernels.weights) == 1 or not (fewer > LEAST_EVIDENCE).any():
        return kernels
    shares = np.concatenate([part for _, part, _ in kernels.posteriors(rows.values)])
    rates, halves = {}, np.arange(len(gaps)) % 2
    for column in np.flatnonzero(fewer > LEAST_EVIDENCE).tolist():
        is_gap, gain = gaps[:, column], 0.0
        overall = np.average(is_gap, weights=weights)
        for half in (0, 1):
            guesses = np.einsum(
                "nk,k->n", shares, _rates(shares, is_gap, weights * (halves != half), 1)
            )
            ratios = np.where(is_gap, guesses / overall, (1 - guesses) / (1 - overall))
            gain += (weights * np.log(ratios))[halves == half].sum()
        if gain > max(LEAST_EVIDENCE, LEAST_GAIN * n_rows):
            rates[column] = _rates(shares, is_gap, weights, N_STEPS)
    return replace(kernels, gap_rates=rates)


def _rates(shares: Floats, is_gap: Floats, weights: Floats, n_steps: int) -> Floats:
    """Count each kernel's gaps. After the first step, a row's shares heed its gap too."""
    overall = ((weights * is_gap).sum() + 0.5) / (weights.sum() + 1)
    rates = np.full(shares.shape[1], overall)
    for _ in range(n_steps):
        counts = []
        for outcome, probabilities in ((is_gap, rates), (1 - is_gap, 1 - rates)):
            scaled = weights * outcome / np.einsum("nk,k->n", shares, probabilities)
            counts.append(probabilities * np.einsum("n,nk->k", scaled, shares))
        rates = (counts[0] + PRIOR_ROWS * overall) / (counts[0] + counts[1] + PRIOR_ROWS)
    return rates
