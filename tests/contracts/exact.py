"""Prices by closed forms and convolution, without the package."""

import numpy as np
from scipy.signal import fftconvolve
from scipy.stats import norm

RATES = ("rate_kappa", "rate_sigma", "rho_spot_rate")


def geometric_call(strike, times, volatility, rate, rate_kappa=1.0, rate_sigma=0.0, rho_spot_rate=0.0):
    """With a Hull-White rate, under the measure of the bond that matures on the last date."""
    points, weights = np.polynomial.legendre.leggauss(8)
    halves = np.diff(times, prepend=0)[:, None] / 2
    now, weights = (times[:, None] + halves * (points - 1)).ravel(), (halves * weights).ravel()
    # The volatilities of the bond of each date, and of the forward to it, in two independent directions.
    bonds = rate_sigma * np.expm1(-rate_kappa * np.maximum(times[:, None] - now, 0)) / rate_kappa
    is_open = times[:, None] > now
    along, across = is_open * (volatility * rho_spot_rate - bonds), is_open * volatility * np.sqrt(1 - rho_spot_rate**2)
    drifts = along * (bonds[-1] - bonds) - (along**2 + across**2) / 2
    mean = np.log(100) + rate * times.mean() + weights @ drifts.mean(axis=0)
    deviation = np.sqrt(weights @ (along.mean(axis=0) ** 2 + across.mean(axis=0) ** 2)) + 1e-12
    above = (mean - np.log(strike)) / deviation
    value = np.exp(mean + deviation**2 / 2) * norm.cdf(above + deviation) - strike * norm.cdf(above)
    return np.exp(-rate * times[-1]) * value


def heston_geometric(asian, model, market):
    """The log of the mean is affine, so its moments follow from a Riccati step for each period, backward."""
    times, count, strike = asian.times, len(asian.times) + len(asian.past), asian.strike

    def moment(z):
        constant = slope = 0 * z
        for to_come, dt in enumerate(np.diff(times, prepend=0)[::-1], 1):
            u = z * to_come / count
            pull = model.kappa - model.rho * model.sigma * u
            root = np.sqrt(pull**2 - model.sigma**2 * u * (u - 1))
            low, high = (pull - root) / model.sigma**2, (pull + root) / model.sigma**2
            ratio, decay = (slope - low) / (slope - high), np.exp(-root * dt)
            integral = low * dt - 2 / model.sigma**2 * np.log((1 - ratio * decay) / (1 - ratio))
            constant = constant + (market.rate - market.dividend_yield) * u * dt + model.kappa * model.theta * integral
            slope = (low - high * ratio * decay) / (1 - ratio * decay)
        fixed = (len(times) * np.log(market.spot) + np.log(asian.past).sum()) / count
        return np.exp(constant + slope * model.v0 + z * fixed)

    angles = 5e-4 * (np.arange(20_000) + 0.5)
    z = 0.5 + 0.5j * np.sinh(angles)
    capped = 5e-4 / np.pi * np.sum((moment(z) * strike ** (1 - z)).real * 2 / np.cosh(angles))
    return np.exp(-market.rate * times[-1]) * ((moment(1 + 0j).real if asian.kind == "call" else strike) - capped)


def cliquet(contract, volatility, rate, cells=4000):
    """With equal periods. The law of a clipped return is the second difference of calls on it."""
    periods, maturity, floor = len(contract.times) - 1, contract.times[-1], contract.local_floor
    dt, cell = maturity / periods, (contract.local_cap - floor) / cells
    strikes, deviation = 1 + floor + cell * np.arange(cells + 1), volatility * np.sqrt(dt)
    above = (rate * dt - np.log(strikes)) / deviation + deviation / 2
    calls = np.exp(rate * dt) * norm.cdf(above) - strikes * norm.cdf(above - deviation)
    masses, size = np.diff(np.r_[-1, np.diff(calls) / cell, 0]), periods * cells + 1
    law = np.fft.irfft(np.fft.rfft(masses, size) ** periods, size)
    paid = np.clip(periods * floor + cell * np.arange(size), contract.global_floor, contract.global_cap)
    return contract.notional * np.exp(-rate * maturity) * law @ paid


def heston_cliquet(contract, model, market):
    """With local limits alone. Each period is a call spread, on a variance whose law at its start is known."""
    z = 0.5 + 0.1j * (np.arange(40_000) + 0.5)
    pull, level = model.kappa - model.rho * model.sigma * z, model.kappa * model.theta / model.sigma**2
    root = np.sqrt(pull**2 - model.sigma**2 * z * (z - 1))
    ratio, total = (pull - root) / (pull + root), 0.0
    for start, dt in zip(contract.times, np.diff(contract.times), strict=False):
        decay = np.exp(-root * dt)
        slope = (pull - root) / model.sigma**2 * (1 - decay) / (1 - ratio * decay)
        constant = level * ((pull - root) * dt - 2 * np.log((1 - ratio * decay) / (1 - ratio)))
        tilt = 1 + slope * model.sigma**2 * np.expm1(-model.kappa * start) / (2 * model.kappa)
        by_variance = slope * model.v0 * np.exp(-model.kappa * start) / tilt - 2 * level * np.log(tilt)
        moment = np.exp(constant + by_variance + z * (market.rate - market.dividend_yield) * dt)
        spread = (1 + contract.local_cap) ** (1 - z) - (1 + contract.local_floor) ** (1 - z)
        total += contract.local_floor + 0.1 / np.pi * np.sum((moment * spread / (z * (1 - z))).real)
    return contract.notional * np.exp(-market.rate * contract.times[-1]) * total


def daily_note_gamma(spots, days, volatility, rate, income):
    """Observed on the first day and the last, with a coupon of 2 above 70, a call at 100 and a knock-in at 60."""
    cell, dt = 1e-4, 1 / 365
    nodes = 60 * np.exp(cell * (np.arange(-20_000, 20_000) + 0.5))
    drift = (rate - income - volatility**2 / 2) * dt
    kernel = norm.pdf(cell * np.arange(-1000, 1001), -drift, volatility * dt**0.5) * cell * np.exp(-rate * dt)
    coupon = 2.0 * (nodes >= 70)
    hit, clear = np.minimum(nodes, 100) + coupon, 100 + coupon
    for day in range(days, 0, -1):
        clear = np.where(nodes <= 60, hit, clear)
        if day == 1:
            hit, clear = (np.where(nodes >= 100, 100, value) + coupon for value in (hit, clear))
        hit, clear = (fftconvolve(np.pad(value, 1000, "edge"), kernel, "valid") for value in (hit, clear))
    return np.interp(spots, nodes, np.gradient(np.gradient(clear, nodes), nodes))
