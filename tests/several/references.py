"""The lines of `tests/data/several.jsonl` as inputs."""

import json
from pathlib import Path

import numpy as np

import jaxheston as jh

LINES = {
    line["case"]: line
    for line in map(json.loads, (Path(__file__).parents[1] / "data/several.jsonl").read_text().splitlines())
}
NAMES = "ZBXDVFT"  # out of order, as users' names are


def _contract(line, names):
    if "note" in line:
        terms = dict(line["note"])
        if terms.get("monitoring") == "daily":
            terms["monitoring"] = np.arange(1, round(252 * line["maturity"]) + 1) / 252
        return jh.WorstOf(jh.Autocallable(initial=1, **terms), initial=dict(zip(names, line["initial"], strict=True)))
    exercise = line["exercise"] if isinstance(line["exercise"], str) else jh.Bermudan(times=line["exercise"])
    option = jh.Option(kind=line["kind"], strike=line["strike"], maturity=line["maturity"], exercise=exercise)
    if "weights" in line:
        return jh.Basket(option, dict(zip(names, line["weights"], strict=True)))
    return {"worst": jh.WorstOf, "best": jh.BestOf, "single": lambda own: own}[line["on"]](option)


def inputs_of(case):
    line = LINES[case]
    names, quanto, paid = NAMES[: len(line["spots"])], line.get("quanto"), line.get("cash_dividends")
    if "heston" in line:
        models = [jh.Heston(**own) for own in line["heston"]]
    else:
        models = [jh.BlackScholes(volatility=own) for own in line["vols"]]
    common = {
        "rate": quanto["foreign_rate"] if quanto else line["rate"],
        "dividends": paid
        and jh.Dividends(times=[own["time"] for own in paid], amounts=[own["amount"] for own in paid]),
    }
    rows = zip(names, line["spots"], line["yields"], strict=True)
    assets = {name: jh.Market(spot=spot, dividend_yield=own, **common) for name, spot, own in rows}
    quantos = {names: jh.Quanto(volatility=quanto["fx_vol"], correlation=quanto["correlation"])} if quanto else {}
    model = jh.Joint(models=dict(zip(names, models, strict=True)), correlation=line["correlation"])
    return _contract(line, names), model, jh.Markets(assets=assets, rate=line["rate"], quanto=quantos)
