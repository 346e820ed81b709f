"""`jaxheston price`."""

import dataclasses
import math
import warnings
from pathlib import Path
from typing import Annotated, Any

import typer

import jaxheston as jh
from jaxheston._cli import display, options
from jaxheston._cli.contract import ContractFlags
from jaxheston._cli.flags import assignments, flag, given, spelled
from jaxheston._cli.runtime import configure_jax


def price(
    *,
    sheet: Annotated[
        Path | None,
        typer.Argument(help="A term sheet in TOML or JSON, in place of the contract's flags.", show_default=False),
    ] = None,
    contract: ContractFlags,
    model_flags: options.ModelFlags,
    market_flags: options.MarketFlags,
    method_flags: options.MethodFlags,
    risk: options.RiskFlags,
    scheme: Annotated[
        str | None, flag("Method", "For ADI: douglas, cs, mcs (the default) or hv.", metavar="NAME")
    ] = None,
    tolerance: Annotated[
        float | None, flag("Method", "Refine until the estimated error is below this.", metavar="NUMBER")
    ] = None,
    greeks: Annotated[bool, flag("Output", "Add the Greeks.", "--greeks")] = False,
    cash_flows: Annotated[
        bool, flag("Output", "Add each date's chance of ending, cash and value.", "--cash-flows")
    ] = False,
    fixings: options.Fixings = None,
    columns: Annotated[
        list[str] | None,
        flag("Market", "The header of the fixings' close, date or underlying.", "--column", metavar="ROLE=HEADER"),
    ] = None,
    as_json: options.Json = False,
) -> None:
    """Price one contract, with an estimate of the error. The status is 1 if a tolerance is not met."""
    if sheet is None and (fixings is not None or columns):
        raise ValueError("--fixings ages a term sheet, so give one.")
    if sheet is None:
        contract.check()
    elif stray := [name for name, value in vars(contract).items() if value is not None]:
        raise ValueError(f"The term sheet describes the contract, so leave out {spelled(stray[0])}.")
    configure_jax(method_flags.single)
    from jaxheston._descriptions.fields import batch_shape

    model, market, fit = model_flags.resolve(market_flags.fields())
    if risk.wanted:
        from jaxheston._files.tables.output import check_outputs

        check_outputs((model_flags.saved, sheet, fixings), risk.table, risk.picture)
        risk.check(model_flags, fit)
    if model is None:
        raise ValueError("Give the model: --v0, --kappa, --theta, --sigma and --rho, or --model FIT.")
    if market is None:
        raise ValueError("Give the spot with --spot.")
    if batch_shape(market):
        raise ValueError(
            "The saved fit has a market for each quote. Give one with --spot, --rate and --dividend-yield."
        )
    today, method = market_flags.date or (fit.date if fit else None), method_flags.choose(scheme)
    mapped = assignments("--column", columns, "close=Schluss")
    option = (
        contract.option(today) if sheet is None else jh.read_contract(sheet, today, fixings=fixings, columns=mapped)
    )
    from jaxheston._contracts.several import is_on_several

    if is_on_several(option):
        raise ValueError("The sheet is on several underlyings. Price it with `jaxheston book SHEET --markets DAY`.")
    if market.dividends is not None:
        from jaxheston._files.fit_markets import date_of_dividends, dividends_on

        dividends = dividends_on(today, market.dividends, date_of_dividends(fit, market))
        market = dataclasses.replace(market, dividends=dividends)
    with display.working("Pricing"):
        solution, slopes = _results(option, model, market, method, tolerance, greeks)
        record = _record(solution, slopes)
        flows = jh.cash_flows(option, model, market, solution.method) if cash_flows else None
        if flows is not None:
            rows = flows.astype(dict.fromkeys(flows.columns.intersection(["date", "pay_date"]), str)).to_dict("records")
            record |= {"cash_flows": rows, "expected_life": flows.attrs["expected_life"]}
        record |= given(status=getattr(option, "reason", None) and f"ended: {option.reason}")
        if fit is not None and risk.wanted:
            from jaxheston._calibration.report.risk import risks_in_market

            by_quote, by_spot = risks_in_market(option, fit, market, method)
            risk.write(fit, by_quote)
            record["spot_risk"] = float(by_spot)
    if as_json:
        display.print_json(record)
    else:
        print(solution if slopes is None else f"{solution}\n\n{slopes}")
        if flows is not None:
            print(f"\n{flows.to_string(index=False, float_format='{:.4f}'.format)}")
        for name in ("expected_life", "spot_risk", "status"):
            if name in record:
                print(f"\n{name.replace('_', ' ').capitalize()}: {record[name]:{'' if name == 'status' else '.6g'}}")
    if record.get("tolerance_met") is False:
        display.say(f"The tolerance {tolerance:g} was not met: the estimated error is {record['error']:.2g}.")
        raise typer.Exit(1)


def _results(
    option: "jh.Contract",
    model: "jh.FactorModel",
    market: "jh.Market",
    method: Any,
    tolerance: float | None,
    greeks: bool,
) -> tuple["jh.Solution", "jh.Greeks | None"]:
    from jaxheston._execution.cores import together

    def slopes(method: Any) -> "jh.Greeks | None":
        return jh.greeks(option, model, market, method) if greeks else None

    if tolerance is None:
        solution, found = together(lambda: jh.solve(option, model, market, method), lambda: slopes(method))
        return solution, found
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The tolerance was not met")
        solution = jh.solve(option, model, market, method, tolerance=tolerance)
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # they have been given once
        return solution, slopes(solution.method)


def _record(solution: "jh.Solution", slopes: "jh.Greeks | None") -> dict[str, Any]:
    columns = {} if slopes is None else {name: float(value) for name, value in slopes._columns().items()}
    found = {"price": float(solution.price), "error": float(solution.error)}
    if not all(map(math.isfinite, (*found.values(), *columns.values()))):
        raise ValueError(f"{type(solution.method).__name__} gave no finite result for these inputs.")
    greeks = {name: value for name, value in columns.items() if name != "price" and not name.startswith("d_")}
    by_model = {name[2:]: value for name, value in columns.items() if name.startswith("d_")}
    met = None if solution.tolerance_met is None else bool(solution.tolerance_met)
    return found | greeks | given(model=by_model or None, tolerance_met=met)
