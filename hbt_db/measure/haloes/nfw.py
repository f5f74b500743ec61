"""Fits the concentration of an NFW profile to the masses in shells, by maximum likelihood."""

import numpy as np

from hbt_db.compute.arrays import F64

N_SHELLS = 32
OUTER_EDGES = (np.arange(1, N_SHELLS + 1) / N_SHELLS) ** 2  # in units of the halo's radius
_MOST_SOFTENED = 0.5  # of the halo's radius
_LOG_TRIALS = np.linspace(np.log(0.5), np.log(200), 97)


def fit_concentrations(shell_masses: F64, softened: F64) -> F64:
    """One per row of `shell_masses`; NaN where the best fit is not between 0.5 and 200.

    The shells that begin within `softened` halo radii count as one ball, whose inside is not fitted.
    """
    x = np.exp(_LOG_TRIALS)[:, None] * OUTER_EDGES  # by trial concentration and shell
    enclosed = np.log1p(x) - x / (1 + x)
    enclosed /= enclosed[:, -1:]
    log_shares = np.log(np.diff(enclosed, axis=1, prepend=0))
    last_in_ball = np.minimum(np.searchsorted(OUTER_EDGES, softened), N_SHELLS - 1)
    in_ball = np.arange(N_SHELLS) <= last_in_ball[:, None]
    # einsum, unlike a matrix product, sums alike on any number of threads.
    likelihood = np.einsum("hs,ts->ht", np.where(in_ball, 0, shell_masses), log_shares)
    likelihood += np.sum(shell_masses, axis=1, where=in_ball)[:, None] * np.log(enclosed).T[last_in_ball]

    best = likelihood.argmax(axis=1)
    fits = (best > 0) & (best < len(_LOG_TRIALS) - 1) & (softened < _MOST_SOFTENED)
    below, peak, above = (likelihood[fits, best[fits] + step] for step in (-1, 0, 1))
    vertex = 0.5 * (below - above) / (below - 2 * peak + above)  # of the parabola through the three
    concentrations = np.full(len(best), np.nan)
    concentrations[fits] = np.exp(_LOG_TRIALS[best[fits]] + vertex * (_LOG_TRIALS[1] - _LOG_TRIALS[0]))
    return concentrations
