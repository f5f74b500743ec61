"""A light satellite on an accurately integrated orbit in an NFW host, as snapshots."""

import numpy as np
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import hbt_db
from hbt_db.model.constants import G
from tests.story import directions, plummer

M200, CONCENTRATION, N_HOST, N_SATELLITE = 1e14, 6.0, 8000, 100
H, OMEGA_M, BOX, SOFTENING = 0.7, 0.3, 60.0, 0.002
GYR = H / 977.792  # in Mpc/h per km/s
R200 = (M200 * G / (100 * OMEGA_M * 100**2)) ** (1 / 3)  # about the mean density at z = 0
R_S = R200 / CONCENTRATION
EXTENT = 2.5 * R200


def shape(x):
    return np.log1p(x) - x / (1 + x)


def enclosed(r):
    return M200 * shape(r / R_S) / shape(CONCENTRATION)


def potential(r):
    return -G * M200 / shape(CONCENTRATION) * np.log1p(r / R_S) / r


class KnownOrbit:
    """It starts at apocentre at time 0. Lengths are physical Mpc/h, and times Gyr."""

    def __init__(self, pericentre, apocentre):
        self.pericentre, self.apocentre = pericentre, apocentre
        depth = potential(apocentre) - potential(pericentre)
        self.momentum = np.sqrt(2 * depth / (pericentre**-2 - apocentre**-2))
        self.energy = potential(apocentre) + (self.momentum / apocentre) ** 2 / 2

        def change(_, state):
            r = np.linalg.norm(state[:3])
            return GYR * np.concatenate([state[3:], -G * enclosed(r) * state[:3] / r**3])

        start = np.array([apocentre, 0, 0, *np.array([0, 0.8, 0.6]) * self.momentum / apocentre])
        solution = solve_ivp(
            change,
            (0, 40),
            start,
            rtol=1e-7,
            atol=1e-7,
            dense_output=True,
            events=lambda _, s: np.dot(s[:3], s[3:]),
        )
        self.state = solution.sol
        self.period = 2 * solution.t_events[0][solution.t_events[0] > 0.01][0]

    def time_at(self, radius):
        return brentq(lambda t: np.linalg.norm(self.state(t)[:3]) - radius, 0, self.period / 2)

    @property
    def circularity(self):
        radius = brentq(lambda r: potential(r) + G * enclosed(r) / (2 * r) - self.energy, 1e-3, 50)
        return self.momentum / np.sqrt(G * enclosed(radius) * radius)

    def snapshots(self, times, seed=1, expansion=None, **cosmology):
        """The satellite joins the host's group after the first. `expansion(t)` gives a and H."""
        rng = np.random.default_rng(seed)
        grid = np.geomspace(1e-5, EXTENT, 2000)
        radii = np.interp((np.arange(N_HOST) + 0.5) / N_HOST * enclosed(EXTENT), enclosed(grid), grid)
        mass = enclosed(EXTENT) / N_HOST
        offsets, motions = plummer(rng, N_SATELLITE, 0.004, mass / 100)
        drift = np.array([300.0, -200, 100])
        for number, time in enumerate(times):
            state = self.state(time)
            dispersion = 0.5 * np.sqrt(G * enclosed(radii) / radii)[:, None]
            positions = np.vstack([radii[:, None] * directions(rng, N_HOST), state[:3] + offsets])
            velocities = np.vstack([dispersion * rng.normal(size=(N_HOST, 3)), state[3:] + motions])
            a, hubble = expansion(time) if expansion else (1, 0)
            yield hbt_db.Snapshot.from_arrays(
                number,
                ids=np.arange(N_HOST + N_SATELLITE),
                positions=(positions / a + drift * time * GYR) % BOX,  # astride the box's corner
                velocities=velocities - hubble * positions + a * drift,
                masses=np.repeat([mass, mass / 100], [N_HOST, N_SATELLITE]),
                groups=np.repeat([0, int(number == 0)], [N_HOST, N_SATELLITE]),
                softening=SOFTENING,
                box_size=BOX,
                hubble_param=H,
                boundary_types=(),  # the host's particles are heavier, but this is no zoom
                **({"scale_factor": a} if expansion else {"time": time}),
                **cosmology,
            )
