"""A simulated month in OpenDSS: a drifting source, homes with solar, and noisy meters."""

from typing import NamedTuple

import numpy as np

PER_DAY = 48


class Month(NamedTuple):
    source_pu: np.ndarray
    site_kw: np.ndarray
    site_kvar: np.ndarray
    true_v: np.ndarray
    bus_v: np.ndarray  # (periods, 3) at the bus that was asked for


def drifting_source(rng, days, around_pu=1.02):
    """A daily swing, a drift over days, and a tap changer that hunts."""
    periods = days * PER_DAY
    drift, tap = np.zeros(periods), np.zeros(periods)
    for at in range(1, periods):
        drift[at] = 0.99 * drift[at - 1] + rng.normal(0, 0.0007)
        tap[at] = rng.choice([-0.00625, 0, 0.00625]) if rng.random() < 0.03 else tap[at - 1]
    return around_pu + 0.008 * np.cos(2 * np.pi * np.arange(periods) / PER_DAY) + drift + tap


def households(rng, days, count):
    """(days, periods, homes) skewed loads with an evening peak, and (days, periods) one sun."""
    hour = (np.arange(PER_DAY) + 0.5) / 2
    shape = 0.35 + 0.3 * np.exp(-(((hour - 7.5) / 1.5) ** 2)) + np.exp(-(((hour - 19) / 2.5) ** 2))
    size = rng.uniform(0.6, 1.4, count)
    load_kw = shape[:, None] * size * rng.lognormal(-0.18, 0.6, (days, PER_DAY, count)).clip(0, 3.5)
    clouds = rng.uniform(0.35, 1.2, (days, 1)) + rng.normal(0, 0.12, (days, PER_DAY))
    return load_kw, np.maximum(np.cos((hour - 12.5) * np.pi / 13), 0) ** 1.3 * clouds.clip(0.1, 1)


def simulate(master, customer_ids, seed, days=30, edits=(), bus=None):
    """`edits` are OpenDSS commands that make the true network differ from its model."""
    from opendssdirect import dss

    rng, count = np.random.default_rng(seed), len(customer_ids)
    source_pu, (load_kw, sun) = drifting_source(rng, days), households(rng, days, count)
    solar_kw = sun[..., None] * rng.uniform(2, 5, count) * (rng.random(count) < 0.5)
    site_kw = (solar_kw - load_kw).reshape(-1, count)
    site_kvar = (-load_kw * rng.uniform(0.1, 0.45, count)).reshape(-1, count)

    dss.Basic.AllowChangeDir(False)
    engine = dss.NewContext()
    engine(f'redirect "{master}"')
    engine("set mode=snapshot controlmode=off loadmult=1 tolerance=1e-6 maxiterations=100")
    engine("batchedit load..* model=1 vminpu=0.5 vmaxpu=2 status=fixed")
    for edit in edits:
        engine(edit)
    true_v, bus_v = np.zeros(site_kw.shape), np.zeros((len(site_kw), 3))
    for at, pu in enumerate(source_pu):
        engine.Vsources.First()
        engine.Vsources.PU(pu)
        for name, kw, kvar in zip(customer_ids, site_kw[at], site_kvar[at], strict=True):
            engine.Loads.Name(name)
            engine.Loads.kW(-kw)
            engine.Loads.kvar(-kvar)
        engine.Solution.Solve()
        assert engine.Solution.Converged()
        for place, name in enumerate(customer_ids):
            engine.Loads.Name(name)
            *phases, neutral = np.array(engine.CktElement.Voltages()).view(complex)
            true_v[at, place] = sum(abs(each - neutral) for each in phases) / len(phases)
        if bus:
            engine.Circuit.SetActiveBus(bus)
            volts = np.array(engine.Bus.Voltages()).view(complex)
            bus_v[at] = np.abs(volts[:3] - (volts[3] if len(volts) > 3 else 0))
    return Month(source_pu, site_kw, site_kvar, true_v, bus_v)


def metered(volts, seed, noise_v=0.5, offset_v=0.4):
    """Each meter has an offset of its own, and rounds to a tenth of a volt."""
    rng = np.random.default_rng(seed)
    errors_v = rng.normal(0, offset_v, volts.shape[1]) + rng.normal(0, noise_v, volts.shape)
    return (volts + errors_v).round(1)


def to_next_phase(network, customer):
    """The OpenDSS command that moves a single-phase load, and the phase that it moves to."""
    [port] = np.flatnonzero(network.ports.customer == network.customer_ids.index(customer))
    live, neutral = network.ports.nodes[port]
    bus, _, phase = network.node_names[live].rpartition(".")
    moved = str(int(phase) % 3 + 1)
    return f"edit load.{customer} bus1={bus}.{moved}{'.4' if neutral >= 0 else ''}", moved
