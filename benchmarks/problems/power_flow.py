"""AC optimal power flow from a flat start, as PGLib-OPF (Babaeinejadsarookolaee and others) states it.

Every quantity is per unit. `case` gives the form of `nonlinear.py`.
"""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .nonlinear import INF, parts

GRIDS = ("14_ieee", "118_ieee", "300_ieee", "1354_pegase")


class Grid(NamedTuple):
    loads: np.ndarray  # active and reactive, by bus
    shunts: np.ndarray  # complex admittances, by bus
    voltages: np.ndarray  # least and most, by bus
    reference: int  # the bus whose angle is zero
    sites: np.ndarray  # each generator's bus
    outputs: np.ndarray  # least and most, of the active outputs and then of the reactive ones
    prices: np.ndarray  # the quadratic, linear and constant coefficients of each generator's cost
    ends: np.ndarray  # each line's two buses
    admittances: np.ndarray  # at each end of each line: its own, and that to the other end
    ratings: np.ndarray
    spreads: np.ndarray  # the least and the most angle across each line


def _admittances(impedance, charging=0.0, tap=1.0):
    series = 1 / impedance
    own = series + 0.5j * charging
    return np.array([[own / abs(tap) ** 2, -series / np.conj(tap)], [own, -series / tap]])


def read(folder, name):
    """A grid in MATPOWER's format."""
    text = Path(folder, f"pglib_opf_case{name}.m").read_text()

    def columns(field):
        body = re.search(rf"mpc\.{field} = \[(.*?)\];", text, re.DOTALL)[1]
        return np.loadtxt(body.replace(";", "").splitlines(), comments="%").T

    base = float(re.search(r"baseMVA = ([\d.]+)", text)[1])
    bus, gen, cost, line = map(columns, ("bus", "gen", "gencost", "branch"))
    cost, gen, line = cost[:, gen[7] > 0], gen[:, gen[7] > 0], line[:, line[10] > 0]
    place = np.vectorize({number: i for i, number in enumerate(bus[0])}.get)
    tap = np.where(line[8] == 0, 1, line[8]) * np.exp(1j * np.radians(line[9]))
    return Grid(
        loads=bus[2:4] / base,
        shunts=(bus[4] + 1j * bus[5]) / base,
        voltages=bus[[12, 11]],
        reference=int(np.argmax(bus[1] == 3)),
        sites=place(gen[0]),
        outputs=np.c_[gen[[9, 8]], gen[[4, 3]]] / base,
        prices=cost[4:7] * base ** np.c_[[2, 1, 0]],
        ends=place(line[:2]),
        admittances=_admittances(line[2] + 1j * line[3], line[4], tap),
        ratings=line[5] / base,
        spreads=np.radians(line[11:13]),
    )


def lattice(side, seed=0):
    """A random grid of side × side buses, with a generator at every third."""
    rng, index = np.random.default_rng(seed), np.arange(side**2).reshape(side, side)
    ends = np.array(
        [np.r_[index[:-1].ravel(), index[:, :-1].ravel()], np.r_[index[1:].ravel(), index[:, 1:].ravel()]]
    )
    sites, lines = index.ravel()[::3], np.ones(ends.shape[1])
    active, plants = rng.uniform(0.1, 0.4, side**2), np.ones(sites.size)
    return Grid(
        loads=np.array([active, 0.3 * active]),
        shunts=0j * active,
        voltages=np.outer([0.94, 1.06], active**0),
        reference=0,
        sites=sites,
        outputs=np.c_[np.outer([0, 1.5], plants), np.outer([-0.7, 0.7], plants)],
        prices=np.array([rng.uniform(2, 6, sites.size), rng.uniform(10, 30, sites.size), 0 * plants]),
        ends=ends,
        admittances=_admittances((0.2 + 1j) * rng.uniform(0.05, 0.2, lines.size), 0.02),
        ratings=0.45 * lines,
        spreads=np.outer([-0.5, 0.5], lines),
    )


def case(grid):
    """The model takes other `loads`. The first equalities are the buses' active and reactive balances."""
    buses, plants = grid.shunts.size, grid.sites.size

    def model(x, m, loads=grid.loads):
        angle, volts, *made = parts(x, buses, buses, plants, plants)
        gap = m.take(angle, grid.ends[0]) - m.take(angle, grid.ends[1])
        at_ends = [m.take(volts, end) for end in grid.ends]
        cos, sin = (at_ends[0] * at_ends[1] * f(gap) for f in (m.cos, m.sin))
        drawn, limits = [loads[0] + grid.shunts.real * volts**2, loads[1] - grid.shunts.imag * volts**2], []
        for end, v, (own, across), sign in zip(grid.ends, at_ends, grid.admittances, (1, -1), strict=True):
            p = own.real * v**2 + across.real * cos + sign * across.imag * sin
            q = sign * across.real * sin - across.imag * cos - own.imag * v**2
            drawn = [total + m.gathered(flow, end, buses) for total, flow in zip(drawn, (p, q), strict=True)]
            limits.append(p**2 + q**2 - grid.ratings**2)
        balances = [
            total - m.gathered(own, grid.sites, buses) for total, own in zip(drawn, made, strict=True)
        ]
        cost = m.sum(grid.prices[0] * made[0] ** 2 + grid.prices[1] * made[0] + grid.prices[2])
        datum = angle[grid.reference : grid.reference + 1]
        return cost, [*balances, datum], [*limits, grid.spreads[0] - gap, gap - grid.spreads[1]]

    lower, upper = np.c_[np.outer([-INF, INF], np.ones(buses)), grid.voltages, grid.outputs]
    flat = np.r_[np.zeros(buses), np.ones(buses), np.zeros(2 * plants)]
    return np.clip(flat, lower, upper), lower, upper, model
