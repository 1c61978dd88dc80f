"""Small simulators with thresholds, regimes and idle inputs, which surrogates learn only roughly.

Constants are set on `TUNING`; figures are published for the others. Each takes its active inputs as
numbers from 0 to 1. Its indices come from 2^17 pick-freeze rows, with no surrogate.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special, stats

import pickfreeze as pf


@dataclass
class Simulator:
    model: object
    n_active: int
    n_idle: int
    n_runs: int
    known_to = 1e-3

    def __post_init__(self):
        active = pf.Inputs({f"x{j}": stats.uniform() for j in range(self.n_active)})
        options = {"control": None, "random_state": 0}
        sobol = pf.SobolIndices(n_samples=2**17, second_order=True, **options)
        found = sobol.fit(active, self.func).result_
        effects = pf.ShapleyEffects(n_samples=2**16, **options).fit(active, self.func).result_
        self.first_order, self.total_order, self.shapley = (
            np.pad(table["estimate"].clip(0), (0, self.n_idle))
            for table in (found.first_order, found.total_order, effects.shapley)
        )
        d = self.n_active + self.n_idle
        pairs = np.zeros((d, d))
        pairs[np.triu_indices(self.n_active, 1)] = found.second_order["estimate"].clip(0)
        self.second_order = pairs[np.triu_indices(d, 1)]
        self.inputs = pf.Inputs({f"x{j}": stats.uniform() for j in range(d)})

    def func(self, x):
        return self.model(*np.asarray(x)[:, : self.n_active].T)


def simulator(n_idle, n_runs):
    def makes(model):
        def make():
            return Simulator(model, model.__code__.co_argcount, n_idle, n_runs)

        make.__name__ = model.__name__
        return make

    return makes


def normal(u):
    return special.ndtri(np.clip(u, 1e-4, 1 - 1e-4))


def jitter(*inputs):
    """A solver's own error: fixed by the inputs, but too fine to learn."""
    return np.sin(1e4 * sum((j + 1.3) * u for j, u in enumerate(inputs)))


RAIN = np.random.default_rng(0).gamma(0.5, 8, 30)


# For setting constants.


@simulator(5, 200)
def epidemic(contact, recovery, seed, trigger, strength, release, immune):
    """The peak of an outbreak, with a lockdown that starts and ends at thresholds."""
    s, i, peak, locked = 1 - 0.3 * immune, 1e-3 * (1 + 4 * seed), 0, False
    for _ in range(40):
        locked = (i > 0.02 + 0.1 * trigger) | (locked & (i > 0.02 * release))
        new = (0.5 + 0.6 * contact) * (1 - locked * (0.2 + 0.6 * strength)) * s * i
        s, i = s - new, i + new - (0.2 + 0.2 * recovery) * i
        peak = np.maximum(peak, i)
    return peak


@simulator(4, 300)
def lake(removal, power, inflow, release, start, discount):
    """Phosphorus in a lake that may tip."""
    p, cost = 0.2 * start, 0
    for year in range(30):
        recycled = p ** (2 + 2 * power) / (1 + p ** (2 + 2 * power))
        p = (0.85 - 0.3 * removal) * p + recycled + 0.01 + 0.03 * inflow + 0.08 * release
        cost = cost + p * (0.93 + 0.06 * discount) ** year
    return cost


@simulator(6, 150)
def stock_outs(demand, season, reorder, lot, lead, start):
    stock, lost, due = 20 + 30 * start, 0, -1
    for week in range(26):
        stock = stock + (due == week) * (25 + 40 * lot)
        wanted = (7 + 6 * demand) * (1 + 0.6 * season * np.sin(week / 3))
        lost, stock = lost + np.maximum(wanted - stock, 0), np.maximum(stock - wanted, 0)
        orders = (stock < 10 + 25 * reorder) & (due <= week)
        due = np.where(orders, week + 1 + np.floor(4 * lead), due)
    return lost


@simulator(8, 400)
def exchanger(flow, diameter, viscosity, fouling, area, inlet, wall, cold):
    """Its flow turns from laminar to turbulent."""
    reynolds = 2300 * (0.4 + 1.5 * flow) / (0.7 + 0.6 * diameter) / (0.7 + 0.6 * viscosity)
    nusselt = np.where(reynolds < 2300, 4.4, 0.045 * reynolds**0.8)
    units = (1 + area) / (12 / nusselt + 0.5 * fouling + 0.1 * wall) / (0.4 + 1.5 * flow)
    return (40 + 30 * inlet - 10 * cold) * (1 - np.exp(-units))


@simulator(3, 150)
def rough_solver(a, b, c, d, e, f):
    smooth = 2 * a + np.sin(3 * b) * (1 + c) + 0.6 * d**2 + 0.3 * e + 0.1 * f
    return smooth + 0.35 * jitter(a, b, d)


@simulator(10, 250)
def routes(a, b, c, d, e, f, g, h):
    """The share of traffic that takes the first of three routes."""
    costs = np.array([a + 0.6 * b + 0.2 * h, 0.8 * c + d * e + 0.2, 0.5 + f * 0.5 + 0.3 * g])
    return special.softmax(-25 * costs, axis=0)[0] * (1 + h) + 0.5 * b


@simulator(2, 500)
def predators(growth, capacity, attack, death, prey, hunters, gain):
    x, y = 0.3 + prey, 0.2 + 0.5 * hunters
    for _ in range(70):
        eaten = (0.8 + 0.5 * attack) * x * y
        x = np.maximum(
            x + 0.15 * ((0.8 + 0.6 * growth) * x * (1 - x / (3 + 4 * capacity)) - eaten), 0
        )
        y = y + 0.15 * ((0.6 + 0.2 * gain) * eaten - (0.4 + 0.4 * death) * y)
    return x


@simulator(40, 300)
def many_weak(a, b, c, d, e, f, g, h, i, j):
    weak = 0.4 * e + 0.3 * f + 0.25 * g + 0.2 * h * i + 0.1 * j
    return np.abs(2 * a + b - 1.4) * (1 + c) + 0.6 * (d > 0.4 + 0.3 * a) + weak


@simulator(5, 200)
def ripples(a, b, c, d, e):
    """An input whose own effect is mostly too fine to learn."""
    return 3 * a * (1 + b) / 2 + 0.45 * np.sin(90 * c) + np.sqrt(d) + 0.4 * e * a


@simulator(4, 350)
def overflow(rain, soil, drain, tank, pump, paved, wet):
    level, store, spilt = 0, 20 * wet, 0
    for day in RAIN:
        store = (store + day * (0.7 + 0.6 * rain) * (0.9 - 0.4 * paved)) * (0.95 - 0.2 * drain)
        runoff = np.maximum(store - 15 - 30 * soil, 0)
        store, level = store - runoff, level + runoff + day * (0.1 + 0.4 * paved)
        spilt = spilt + (level > 6 + 10 * tank)
        level = np.clip(level - 1 - 3 * pump, 0, 6 + 10 * tank)
    return spilt


TUNING = [
    *(epidemic, lake, stock_outs, exchanger, rough_solver),
    *(routes, predators, many_weak, ripples, overflow),
]


# For publishing.


@simulator(5, 200)
def wing_stall(angle, camber, thickness, speed, rough, flap):
    critical = 11 + 5 * thickness + 2 * speed - 3 * rough
    attack = 4 + 14 * angle
    lift = 0.1 * attack + 0.4 * camber + 0.3 * flap
    return np.where(attack < critical, lift, 0.65 * lift) + 0.03 * jitter(angle, thickness, speed)


@simulator(6, 300)
def ice_albedo(forcing, feedback, albedo, ocean, aerosol, edge, start, clouds):
    t = -1 + 2 * start
    for _ in range(25):
        ice = (0.5 + albedo) * np.tanh(3 * (t - 0.5 - 1.5 * edge))
        balance = 1 + 2.5 * forcing - aerosol + ice - (0.8 + 0.7 * feedback - 0.2 * clouds) * t
        t = t + balance / (2 + 3 * ocean)
    return t


@simulator(4, 150)
def battery(solar, size, load, loss, price, evening):
    charge, bought = 0, 0
    for hour in range(48):
        sun = (1 + 4 * solar) * max(np.sin((hour - 6) * np.pi / 12), 0)
        net = sun - (0.5 + load) * (1 + evening * (hour % 24 > 17))
        charge = charge + np.where(net > 0, (0.95 - 0.2 * loss) * net, net)
        bought, charge = bought + np.maximum(-charge, 0), np.clip(charge, 0, 2 + 14 * size)
    return bought * np.where(bought > 20, 1.5, 1) * (1 + 0.3 * price)


@simulator(8, 400)
def fishery(growth, quota, effort, floor, start, price, cost):
    fish, profit = 0.3 + 0.6 * start, 0
    for _ in range(25):
        catch = np.minimum(0.04 + 0.12 * quota, (0.2 + 0.5 * effort) * fish) * (fish > 0.2 * floor)
        fish = np.maximum(
            fish + (0.3 + 0.5 * growth) * fish * (1 - fish) * np.tanh(6 * fish) - catch, 0
        )
        profit = profit + catch * (1 + 0.4 * price) - 0.02 * cost * (catch > 0)
    return profit


@simulator(3, 250)
def schedule(a, b, c, d, e, f, g, h, i):
    """A project whose penalty starts at a deadline."""
    a, b, c, d, e, f, g, h = (np.exp(0.35 * normal(u)) for u in (a, b, c, d, e, f, g, h))
    end = np.maximum(np.maximum(4 * a, 3 * b + c) + 2 * d, 3 * e + np.maximum(2 * f, g)) + 0.5 * h
    return end + (end > 8) * (1 + i)


@simulator(12, 500)
def shaker(mass, stiffness, damping, frequency, force, second):
    ratio = (0.5 + frequency) / np.sqrt((0.7 + 0.6 * stiffness) / (0.8 + 0.4 * mass))
    gains = [1 / np.hypot(1 - r**2, (0.1 + 0.2 * damping) * r) for r in (ratio, ratio / 1.5)]
    return (1 + 0.5 * force) * (gains[0] + 0.5 * second * gains[1])


@simulator(5, 200)
def clinic(arrivals, service, staff, urgent, breaks, rooms):
    servers = 2 + np.floor(3 * staff)
    use = (1.2 + 1.6 * arrivals) * (0.7 + 0.5 * service) * (1 + 0.1 * breaks) / servers
    wait = np.minimum(use**servers / np.maximum(1 - use, 0.02), 5 + 3 * rooms)
    return wait * (1 - 0.3 * urgent) * (1 + 0.25 * jitter(arrivals, service))


@simulator(20, 300)
def crop(rain, heat, soil, sowing, nitrogen, frost, pests, seed):
    water = np.minimum((0.5 + rain) * (0.7 + 0.5 * soil) / (0.8 + 0.6 * heat), 1)
    frozen = sowing < 0.35 * frost
    limit = np.minimum(water, 0.5 + 0.7 * nitrogen)
    return limit * (1.1 - 0.3 * sowing) * (1 - 0.4 * frozen) * (1 - 0.2 * pests**3) + 0.05 * seed


PUBLISHED = [wing_stall, ice_albedo, battery, fishery, schedule, shaker, clinic, crop]


@simulator(3, 300)
def hidden_interaction(a, b, c, d):
    """Two inputs that do nothing alone, and together what is too fine to learn."""
    return 2 * a + b + 0.8 * np.sin(70 * c) * np.sin(50 * d)
