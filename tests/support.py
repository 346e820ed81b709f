"""Reference tables and random cases. The notebooks and benchmarks use them too."""

import dataclasses
import functools
import json
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxheston as jh
from tests.contracts.own import TargetForward

ROOT = Path(__file__).parents[1]
EUROPEAN = pd.read_csv(ROOT / "tests/data/european.csv")
EXOTICS = pd.read_csv(ROOT / "tests/data/exotics.csv")
PARAMETERS = ("v0", "kappa", "theta", "sigma", "rho")

MODEL = jh.Heston(v0=0.04, kappa=1.5, theta=0.05, sigma=0.5, rho=-0.6)
MARKET = jh.Market(spot=100.0, rate=0.04, dividend_yield=0.01)
THREE_SPOTS = dataclasses.replace(MARKET, spot=[90.0, 100.0, 110.0])
FAST, HIGH = jh.ADI(accuracy="fast"), jh.ADI(accuracy="high")


def approx(expected, **tolerances):
    """`pytest.approx` of JAX scalars."""
    return pytest.approx(float(expected), **{name: float(value) for name, value in tolerances.items()})


def cir_bond(rate, kappa, theta, sigma, maturity):
    """A zero bond that pays 1, by the formula of Cox, Ingersoll and Ross."""
    root = np.sqrt(kappa**2 + 2 * sigma**2)
    divisor = (root + kappa) * np.expm1(maturity * root) + 2 * root
    level = (2 * root * np.exp(maturity * (kappa + root) / 2) / divisor) ** (2 * kappa * theta / sigma**2)
    return level * np.exp(-2 * np.expm1(maturity * root) / divisor * rate)


def flat(volatility):
    return jh.Heston(v0=volatility**2, kappa=1.0, theta=volatility**2, sigma=0.0, rho=0.0)


def option(kind="put", strike=100.0, maturity=1.0, **terms):
    return jh.Option(kind=kind, strike=strike, maturity=maturity, **terms)


def parameters(model):
    return np.array([getattr(model, name) for name in PARAMETERS], float)


def europeans(rows):
    return (
        option(rows.kind, rows.strike, rows.maturity),
        jh.Heston(**{name: rows[name] for name in PARAMETERS}),
        jh.Market(spot=rows.spot, rate=rows.rate, dividend_yield=rows.dividend_yield),
    )


def per_hundred(prices, rows):
    return np.abs(np.asarray(prices) - rows.price.to_numpy()) * 100 / rows.strike.to_numpy()


def exotic(case):
    """The rows of a case, and their inputs."""
    rows = EXOTICS[EXOTICS.case == case]
    first = rows.iloc[0]

    def dates(count):
        return first.maturity * np.arange(1, count + 1) / count if count else None

    levels = {name: first[name] for name in ("lower", "upper") if np.isfinite(first[name])}
    barrier = jh.Barrier(**levels, rebate=first.rebate, monitoring=dates(first.monitoring)) if levels else None
    exercise = jh.Bermudan(times=dates(first.bermudan)) if first.bermudan else ("european", "american")[first.american]
    return rows, (
        option(first.kind, first.strike, first.maturity, exercise=exercise, barrier=barrier),
        jh.Heston(**{name: first[name] for name in PARAMETERS}),
        jh.Market(spot=rows.spot, rate=first.rate, dividend_yield=first.dividend_yield),
    )


def log_uniform(random, low, high, shape):
    return np.exp(random.uniform(np.log(low), np.log(high), shape))


def european_sweep(count, seed=2026):
    """Wide parameters, with strikes within two standard deviations of the forward."""
    random = np.random.default_rng(seed)
    ranges = {
        "v0": (0.005, 0.5),
        "kappa": (0.2, 10),
        "theta": (0.01, 0.3),
        "sigma": (0.05, 2),
        "maturity": (1 / 365, 10),
    }
    rows = pd.DataFrame({name: log_uniform(random, *limits, count) for name, limits in ranges.items()})
    rows = rows.assign(rho=random.uniform(-0.95, 0.6, count), rate=random.uniform(0, 0.06, count), dividend_yield=0.02)
    total = rows.theta * rows.maturity - (rows.v0 - rows.theta) * np.expm1(-rows.kappa * rows.maturity) / rows.kappa
    distance = random.uniform(-2, 2, count) * np.sqrt(total) - (rows.rate - 0.02) * rows.maturity
    return rows.assign(kind=random.choice(["call", "put"], count), strike=100.0, spot=100 * np.exp(distance))


def exotic_sweep(contract, count, seed=2026):
    """Ordinary parameters for "american" or "barrier" options, each at five spots."""
    random, shape = np.random.default_rng(seed), (count, 1)
    v0, maturity = log_uniform(random, 0.006, 0.2, shape), log_uniform(random, 0.04, 3, shape)
    model = jh.Heston(
        v0=v0,
        kappa=log_uniform(random, 0.5, 5, shape),
        theta=v0 * log_uniform(random, 0.5, 2.5, shape),
        sigma=random.uniform(0.1, 1, shape),
        rho=random.uniform(-0.9, 0.4, shape),
    )
    deviation, kind = np.sqrt((v0 + model.theta) / 2 * maturity), random.choice(["call", "put"], shape)
    terms, spot = {"exercise": "american"}, 100 * np.exp(deviation * np.linspace(-1.5, 1.5, 5))
    if contract == "barrier":
        upper = 100 * np.exp(deviation * random.uniform(0.4, 2, shape))
        terms, spot = (
            {"barrier": jh.Barrier(upper=upper)},
            upper * np.exp(-deviation * np.array([0.05, 0.3, 0.8, 1.5, 2.2])),
        )
    market = jh.Market(spot=spot, rate=random.uniform(0, 0.08, shape), dividend_yield=random.uniform(0, 0.05, shape))
    return option(kind, 100.0, maturity, **terms), model, market


MODEL_CASES = {
    case["case"]: case for case in map(json.loads, (ROOT / "tests/data/models.jsonl").read_text().splitlines())
}


@functools.cache
def skewed_leverage(slope, bend, scale):
    def leverage(spot, time):
        y = jnp.tanh(jnp.log(spot / scale))
        return jnp.exp(slope * y + bend * y**2)

    return leverage


def model_of(record):
    values = {
        name: jh.Piecewise(times=record["breaks"], values=value) if isinstance(value, list) else value
        for name, value in record.items()
        if name in PARAMETERS or name.startswith("jump_")
    }
    if "leverage" in record:
        return jh.StochasticLocalVol(**values, leverage=skewed_leverage(*record["leverage"]))
    return (jh.Bates if "jump_mean" in record else jh.Heston)(**values)


CONTRACT_CASES = {
    case["case"]: case
    for name in ("contracts", "published_contracts")
    for case in map(json.loads, (ROOT / f"tests/data/{name}.jsonl").read_text().splitlines())
}


def contract_case(name):
    """A line of contracts.jsonl or published_contracts.jsonl, and its inputs."""
    case = CONTRACT_CASES[name]
    terms, record = dict(case["terms"]), case["model"]
    if breaks := terms.pop("breaks", None):
        levels = {side: jh.Piecewise(times=breaks, values=terms.pop(side)) for side in ("lower", "upper")}
        terms["barrier"] = jh.Barrier(**levels)
    kind = TargetForward if case["contract"] == "TargetForward" else getattr(jh, case["contract"])
    market = jh.Market(spot=case["spots"], rate=record["rate"], dividend_yield=record["dividend_yield"])
    return case, (kind(**terms), model_of(record), market)


def model_case(name):
    """A line of models.jsonl, and its inputs."""
    case = MODEL_CASES[name]
    model = model_of(case)
    terms = {name: case[name] for name in ("lower", "upper", "rebate") if name in case}
    if count := case.get("monitoring"):
        terms["monitoring"] = case["maturity"] * np.arange(1, count + 1) / count
    exercise, barrier = "american" if case.get("american") else "european", jh.Barrier(**terms) if terms else None
    contract = option(case["kind"], case["strike"], case["maturity"], exercise=exercise, barrier=barrier)
    return case, (
        contract,
        model,
        jh.Market(spot=case["spots"], rate=case["rate"], dividend_yield=case["dividend_yield"]),
    )


def random_model(kind, random, most_sigma=3.5):
    """From calm parameters to those of real fits, whose κ grows with σ."""
    sigma, v0 = log_uniform(random, 0.2, most_sigma, None), log_uniform(random, 0.01, 0.2, None)
    values = {
        "v0": v0,
        "kappa": max(sigma, 0.5) * random.uniform(1.5, 6),
        "theta": v0 * log_uniform(random, 0.5, 2.5, None),
        "sigma": sigma,
        "rho": random.uniform(-0.85, 0.3),
    }
    if kind == "piecewise":
        for name in ("theta", "sigma", "rho"):
            values[name] = jh.Piecewise(
                times=np.sort(random.uniform(0.02, 1.5, 2)), values=values[name] * random.uniform(0.5, 1.1, 3)
            )
    if kind == "bates":
        intensity = log_uniform(random, 0.05, 20, None)
        size = min(0.4, 0.2 / np.sqrt(intensity))
        return jh.Bates(
            **values,
            jump_intensity=intensity,
            jump_mean=size * random.uniform(-1, 0.4),
            jump_std=size * random.uniform(0, 1),
        )
    if kind == "slv":
        times, spots = np.array([0.0, 0.5, 2.0]), np.geomspace(10, 1000, 401)
        y = np.tanh(np.log(spots / 100))
        table = np.exp(random.uniform(-0.8, 0.3, (3, 1)) * y + random.uniform(0, 0.8, (3, 1)) * y**2)
        return jh.StochasticLocalVol(**values, leverage=jh.Leverage(times=times, spots=spots, values=table))
    return jh.Heston(**values)


def random_cases(kind, count, seed):
    """A generator of numbers, a model, a market at a spot of 100, a maturity, and the log-spot's rough deviation."""
    random = np.random.default_rng(seed)
    for _ in range(count):
        model, maturity = random_model(kind, random), log_uniform(random, 0.03, 2.5, None)
        market = jh.Market(spot=100.0, rate=random.uniform(0, 0.07), dividend_yield=random.uniform(0, 0.05))
        yield random, model, market, maturity, np.sqrt(model.v0 * maturity)


CONTRACT_KINDS = ("note", "window", "asian", "geometric", "forward-start", "cliquet", "variance-swap", "target-forward")


def random_contract(kind, random, maturity, deviation):
    """Worth of the order of 100, on a spot of 100. About half of those that can have started already."""
    count, started, side = random.integers(3, 8), random.random() < 0.5, random.choice(["call", "put"])
    times = maturity * (np.arange(count) + random.uniform(0.1, 1)) / count

    def level(low, high, size=None):
        return np.exp(deviation * random.uniform(low, high, size))

    if kind == "note":
        return jh.Autocallable(
            initial=100 * level(-0.5, 0.5),
            times=times,
            autocall=np.sort(level(-0.3, 0.5, count))[::-1],
            coupon=random.uniform(0.005, 0.04),
            coupon_barrier=level(-1.5, 0),
            memory=bool(random.random() < 0.5),
            knock_in=level(-2, -0.7),
            monitoring=[None, times[-1:], times][random.integers(3)],
            knocked_in=bool(random.random() < 0.2),
            owed=0.02 * started,
        )
    if kind == "window":
        breaks = maturity * np.sort(random.uniform(0.1, 0.9, 2))
        lower = jh.Piecewise(times=breaks, values=np.where(random.random(3) < 0.6, 100 * level(-2, -0.4, 3), 0))
        upper = jh.Piecewise(times=breaks, values=np.where(random.random(3) < 0.6, 100 * level(0.4, 2, 3), np.inf))
        watch = {"knock": random.choice(["in", "out"]), "monitoring": times if started else None}
        barrier = jh.Barrier(lower=lower, upper=upper, rebate=random.uniform(0, 2), **watch)
        return option(side, 100 * level(-0.5, 0.5), maturity, barrier=barrier)
    if kind in ("asian", "geometric"):
        average, past = "arithmetic" if kind == "asian" else kind, 100 * level(-1, 1, 3 * started)
        return jh.Asian(kind=side, strike=100 * level(-0.7, 0.7), times=times, average=average, past=past)
    if kind == "forward-start":
        return jh.ForwardStart(kind=side, moneyness=level(-0.7, 0.7), start=times[1], maturity=maturity)
    if kind == "target-forward":
        return TargetForward(strike=100 * level(-0.7, 0.2), times=times, target=100 * deviation, gearing=1.5)
    past = {"fixing": 100 * level(-0.4, 0.4), "accrued": 0.05 * deviation} if started else {}
    if kind == "variance-swap":
        return jh.VarianceSwap(times=times, strike=0.2, notional=100, **past, elapsed=0.4 if started else None)
    limits = {"local_floor": -deviation / 2, "local_cap": deviation * random.uniform(0.1, 0.5), "global_floor": 0}
    return jh.Cliquet(times=times, notional=100, global_cap=deviation, **limits, **past)


def random_cliquet(random):
    """With local limits, and a Heston model whose σ may be that of a real fit."""
    draw, years = random.uniform, random.integers(1, 4)
    model = jh.Heston(
        v0=draw(0.01, 0.2), kappa=draw(1, 9), theta=draw(0.02, 0.1), sigma=draw(0.2, 3.5), rho=draw(-0.9, 0)
    )
    times = np.linspace(0, years, random.integers(4, 25))
    contract = jh.Cliquet(times=times, local_floor=-draw(0, 0.08), local_cap=draw(0.01, 0.08), notional=100)
    return contract, model


def note_errors(model, market, count, seed, accuracies=("standard", "high")):
    """The estimated errors of random notes at four spots each, and their distances from the finer preset."""
    random, found = np.random.default_rng(seed), []
    spots = dataclasses.replace(market, spot=market.spot * np.array([0.85, 0.93, 1, 1.05]))
    for _ in range(count):
        times = random.choice([0.25, 0.5]) * (np.arange(random.choice([2, 4, 6, 8])) + random.uniform(0.05, 1))
        ranges = {"autocall": (0.9, 1.05), "coupon": (0.01, 0.05), "coupon_barrier": (0.6, 0.9), "knock_in": (0.5, 0.8)}
        terms = {name: random.uniform(*limits) for name, limits in ranges.items()}
        note = jh.Autocallable(initial=market.spot * random.uniform(0.9, 1.15), times=times, memory=True, **terms)
        solution = jh.solve(note, model, spots, jh.ADI(accuracy=accuracies[0]))
        found.append(
            [solution.error, abs(solution.price - jh.price(note, model, spots, jh.ADI(accuracy=accuracies[1])))]
        )
    return np.concatenate(found, axis=1)
