"""What a trade's headers mean: a field of its contract, a role that every trade has, or a label."""

import difflib
import functools
import inspect
import re
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

from jaxheston._contracts import catalogue  # noqa: F401  (it defines the contracts that a sheet may name)
from jaxheston._contracts.interface import Contract
from jaxheston._contracts.option import Option
from jaxheston._files.tables.cells import text
from jaxheston._files.tables.headers import CONTRACT_NAMES, MARKET_NAMES, Header, Vocabulary, simplified
from jaxheston._files.tables.numbers import is_number
from jaxheston._files.trades.cells import side_of
from jaxheston._files.trades.fixings import FIXING_ROLES

LABELS = ("id", "name", "description", "comment", "isin", "book")
LABEL = "label"  # the role with which `columns` marks any other
MARKET_ROLES = ("spot", "rate", "dividend_yield", "funding_spread", "borrow")
OPTION_ROLES = (
    "exercise",
    "american",
    "exercise_times",
    "lower",
    "upper",
    "barrier",
    "knock",
    "rebate",
    "monitoring",
    "cash",
    "pay",
)
NAMES = {
    **CONTRACT_NAMES,
    "contract": "contract",
    "product": "product producttype instrumenttype structure payofftype tradetype",
    "kind": CONTRACT_NAMES["kind"].removesuffix(" flag side"),  # in a book, side is long or short
    "valuation_date": "valuationdate pricingdate asof asofdate",
    "date": "date tradedate strikedate",
    "spot": MARKET_NAMES["spot"] + " underlyingprice",
    "rate": MARKET_NAMES["rate"],
    "dividend_yield": MARKET_NAMES["dividend_yield"] + " divyld dvdyld dividendyld",
    "funding_spread": "fundingspread",
    "borrow": "borrow borrowcost borrowfee stockloanfee",
    "reference": "reference referencespot referencelevel refspot initial initialspot initiallevel",
    "american": "american",
    "exercise_times": "exercisetimes exercisedates bermudan bermudantimes",
    "lower": "lower lowerbarrier barrierlower downbarrier",
    "upper": "upper upperbarrier barrierupper upbarrier",
    "barrier": "barrier barrierlevel",
    "knock": "knock barriertype knocktype barrierknock",
    "rebate": "rebate",
    "monitoring": "monitoring monitoringtimes monitoringdates",
    "cash": "cash digital digitalcash payout",
    "pay": "pay paid payat paidat",
    "quantity": "quantity qty position",
    "multiplier": "multiplier contractsize contractmultiplier lotsize pointvalue",
    "underlying": "underlying underlyings underlier underlyer underlyingsymbol underlyingticker underlyingname "
    "underlyingid underlyingasset referenceasset und ticker symbol ric asset",
    "currency": "currency ccy curr crncy tradecurrency tradeccy paymentcurrency payccy settlementcurrency",
    "pay_date": "paydate paymentdate",
    "side": "side longshort buysell direction bs",
    "knocked_in": "knockedin touched",
    "knocked_out": "knockedout",
    "called": "called exercised",
    "terms": "terms",
}
_TOUCHES = (Option.one_touch, Option.no_touch, Option.double_no_touch)
_TERM_WORDS = (
    "barrier knock ko ki level strike lower upper cap floor coupon autocall rebate trigger side buy sell long short "
    "payoff average averaging asian gearing participation exercise monitoring observation fixing maturity expiry "
    "digital binary touch lookback bermudan american dividend quantity qty notional spot protection hurdle threshold "
    "buffer uo ui di uko dko"
)
_UNREAD_TERMS = "vol volpct borrowrate repo reporate repospread"
_AMOUNTS = "amount nominal faceamount facevalue face principal"  # they are money, and the position if nothing else is
# These headers have other uses too, so they take their role only where the cells bear it out.
_BY_CONTENT = {
    "quantity": "lots units size contracts shares netposition netpos netqty netquantity pos holding holdings "
    "positionsize nocontracts numcontracts numberofcontracts",
    "side": "ls action sign tradeaction transaction transactiontype tradeside ordertype",
    "exercise": "ae ea ameu euam",
}
_STYLE_WORDS = ("a", "e", "am", "eu", "american", "european")
_RESULTS = ("price", "error", "status", "delta", "gamma", "theta", "vega", "vanna", "volga", "rho")
_LABEL_ENDINGS = "id name code comment comments note notes description desc desk trader book currency ccy source pv pnl"
# Under these headers, words such as Asian or Short say nothing of the trade's terms.
_ABOUT_OTHERS = "region country market exchange counterparty client account portfolio strategy view rating bucket"
_PRODUCT_WORDS = re.compile(
    r"\s*(american|bermudan|asian|barrier|digital|binary|lookback|cliquet|autocall(able)?|forward\W?start|"
    r"variance\W?swap|(one|no)\W?touch|knock\W?(in|out)|(up|down)\W?(and)?\W?(in|out))(\W(call|put|option))*\s*",
    re.IGNORECASE,
)
_GREEKS = ("dividend_rho", "spot_risk")  # as in a book that has been priced before
_ORDINARY = ("time", "note", "notes", "ticker", "trader", "status", "sector", "last", "case", "price", "date", "start")
SEVERAL_KEYS = ("underlyings", "on", "weights")
HOW_TO_NAME_SEVERAL = 'List them under underlyings, and say how they combine: on = "worst", "best" or "basket".'
_OF_SEVERAL = re.compile(r"underlyings|basket|worstof|bestof|(underlying|initial|spot|asset)[2-9]")


def builders() -> dict[str, Callable[..., Contract]]:
    return {**Contract._known, **{touch.__name__: touch for touch in _TOUCHES}}


def builder_of(name: Any) -> Callable[..., Contract] | None:
    spellings = {simplified(name), simplified(name).removesuffix("option")}
    return next((own for key, own in builders().items() if simplified(key) in spellings), None)


@functools.lru_cache(maxsize=256)
def fields_of(build: Callable[..., Any]) -> Mapping[str, inspect.Parameter]:
    return inspect.signature(build).parameters


def snake(header: Any) -> str:
    """As a field would be called: "Knock-In" and "knockIn" are knock_in."""
    return re.sub(r"[\W_]+", "_", re.sub(r"(?<=[a-z])(?=[A-Z])", "_", text(header))).strip("_").lower()


def check_offered(header: Any) -> None:
    if "quanto" in simplified(header):
        raise ValueError(
            f"{text(header)[:40]!r} asks for a quanto. Give the trade's currency, and the quanto in the markets."
        )
    if _OF_SEVERAL.search(simplified(header)):
        raise ValueError(f"{text(header)[:40]!r} asks for several underlyings. {HOW_TO_NAME_SEVERAL}")


def role_by_content(cell: Any) -> str | None:
    """It is "side" or "product" if the cell is nothing but a word for one."""
    if not isinstance(cell, str):
        return None
    return (
        "side" if side_of(cell) and len(simplified(cell)) > 2 else "product" if _PRODUCT_WORDS.fullmatch(cell) else None
    )


def _holds(role: str, cell: Any) -> bool:
    if role == "quantity":
        return is_number(cell)
    return side_of(cell) is not None if role == "side" else simplified(cell) in _STYLE_WORDS


class Columns:
    """`columns` is the user's {role or field: header}. Under the role "label" it may list several headers."""

    def __init__(self, columns: Mapping[str, Any] | None = None, parameters: Collection[str] = ()) -> None:
        own, fields = dict(columns or {}), {name for build in builders().values() for name in fields_of(build)}
        self.of_fixings = {role: own.pop(role) for role in FIXING_ROLES if role in own}
        marked = own.pop(LABEL, ())
        marked = [marked, *marked.split(",")] if isinstance(marked, str) else marked
        self._labels = {
            text(name).casefold() for name in (*marked, *(key for key, role in own.items() if role == LABEL))
        }
        own = {role: header for role, header in own.items() if header != LABEL}
        own = {"valuation_date" if role == "date" else role: header for role, header in own.items()}
        names = {name: simplified(name) for name in parameters if name not in NAMES} | NAMES
        self._roles, self._fields = Vocabulary(names), fields
        self._all = Vocabulary({name: simplified(name) for name in fields} | names, own)
        self._terms = sorted({*_TERM_WORDS.split(), *map(simplified, fields)})
        self._adopted: dict[str, str] = {}
        self._suspects = set(_UNREAD_TERMS.split())
        self.meaning = functools.cache(self._meaning)

    def missing(self, headers: list[Any]) -> list[str]:
        return self._all.missing(headers)

    def mark_as_label(self, header: Any) -> None:
        self._labels.add(text(header).casefold())
        self.meaning.cache_clear()

    def adopt(self, headers: Sequence[Any], columns: Sequence[Sequence[Any]]) -> None:
        """Give a role that the book lacks to a column whose header allows it, and whose cells plainly hold it."""
        roles = {meaning.role for header in headers if (meaning := self.meaning(header))}
        for header, cells in zip(headers, columns, strict=True):
            name, is_a_field = simplified(header), "contract" in roles and snake(header) in self._fields
            if self.meaning(header) is not None or self.is_marked(header) or is_a_field:
                continue
            filled = [cell for cell in cells if text(cell)]
            for role in (role for role, names in _BY_CONTENT.items() if role not in roles and name in names.split()):
                if 2 * sum(_holds(role, cell) for cell in filled) > len(filled):
                    self._adopted[name] = role
        if "quantity" not in {*roles, *self._adopted.values()}:
            self._suspects |= set(_AMOUNTS.split())
        self.meaning.cache_clear()

    def is_known_label(self, header: Any) -> bool:
        """Whether it may pass through a book in silence."""
        return not self.may_hold_terms(header) or snake(header) in _RESULTS

    def is_marked(self, header: Any) -> bool:
        return text(header).casefold() in self._labels or snake(header).startswith(("label_", "result_"))

    def _meaning(self, header: Any, build: Callable[..., Any] | None = None) -> Header | None:
        """A field of `build` comes before a role of that name. The part of a field is written as in "times.start"."""
        if self.is_marked(header):
            return None
        found = self._all.recognise(header)
        if found is not None and found.rank < 0:  # the user's own mapping
            return found
        fields = fields_of(build) if build else {}
        whole, dot, part = text(header).partition(".")
        if dot and snake(whole) in fields and part[:1].isalpha():
            return Header(".".join(map(snake, text(header).split("."))), 0)
        bare = re.sub(r"\s*[(\[].*[)\]]$|[ _]?(%|pct|percent)$", "", text(header), flags=re.IGNORECASE)
        if snake(header) in fields and "%" not in text(header) and snake(header) not in ("maturity", "strike"):
            return Header(snake(header), 0)
        if snake(bare) in fields and re.search(r"%|pct|percent", text(header), re.IGNORECASE):
            return Header(snake(bare), 0, unit=0.01)
        if snake(bare) in fields and found is not None and snake(bare) not in ("maturity", "strike"):
            return found._replace(role=snake(bare))
        if simplified(header) in self._adopted:
            return Header(self._adopted[simplified(header)], 0)
        if (role := self._roles.recognise(header)) is None and (role := self._roles.recognise(bare)) is not None:
            return role._replace(unit=0.01) if re.search(r"%|pct|percent", text(header), re.IGNORECASE) else None
        return role

    def _is_named_as_a_label(self, header: Any) -> bool:
        words = snake(header).split("_")
        is_result = words[0] == "d" or snake(header) in _GREEKS
        return self.is_marked(header) or words[-1] in _LABEL_ENDINGS.split() or is_result

    def may_hold_terms(self, header: Any) -> bool:
        """Whether a side or a product under this unknown header would be that of the trade."""
        words = snake(header).split("_")
        return not (self._is_named_as_a_label(header) or words[-1] in (*LABELS, *_ABOUT_OTHERS.split()))

    def looks_like_a_term(self, header: Any) -> bool:
        words = snake(header).split("_")
        if self._is_named_as_a_label(header):
            return False
        if simplified(header) in self._suspects:
            return True
        if snake(header) in self._fields or {*words, simplified(header)} & {*_TERM_WORDS.split()}:
            return True
        spellings = (word for word in (*words, simplified(header)) if len(word) > 3 and word not in _ORDINARY)
        return any(difflib.get_close_matches(word, self._terms, 1, 0.82) for word in spellings)
