"""The table of header names. A new vendor usually needs only a new name here."""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from jaxheston._files.tables.sources import text

# Names are compared without case, spaces or punctuation. Of two columns with one role, the earlier name wins.
MARKET_NAMES = {
    "spot": "spot spotprice underlyinglast underlyingvalue indexprice estimateddeliveryprice "
    "underlyingclose underlyingmid underlyingspot stockprice indexlevel undprice undlast s s0",
    "underlying_price": "underlyingprice",  # the spot, except on Deribit, where it is the expiry's forward
    "rate": "rate zerorate riskfreerate interestrate riskfree rf r domesticrate",
    "dividend_yield": "dividendyield divyield dividendrate foreignrate yield q",
}
CONTRACT_NAMES = {
    "kind": "kind cpflag optiontype opttype optiontyp putcall callput right cp pc type flag side",
    "strike": "strike strikeprice strikepr strikes exerciseprice k",
    "expiry": "expiry expirydate expiration expirationdate expiredate exdate expdate expirydt maturitydate "
    "maturity exp tenor term expirationtimestamp expireunix",
    "years": "years texp ttm timetomaturity timetoexpiry timetoexpiration yearstoexpiry yearstomaturity "
    "maturityyears expiryyears yearfraction tau t",
    "days": "days dte daystoexpiry daystoexpiration daystomaturity maturitydays expirydays",
    "date": "date quotedate valuationdate tradedate asof asofdate datadate pricingdate snapshotdate "
    "quotedatetime timestamp creationtimestamp datetime",
    "exercise": "exercise exercisestyle exercisetype style optionstyle",
}
QUOTE_NAMES = {
    **CONTRACT_NAMES,
    **MARKET_NAMES,
    "symbol": "contractsymbol optionsymbol occsymbol instrumentname contractname optionroot instrument contract symbol",
    "underlying": "ticker underlyingsymbol underlyingticker actsymbol root underlying secid",
    "moneyness": "moneyness strikepct relativestrike",
    "time": "quoteunixtime quotetime",
    "last_trade": "lasttradedate lasttradetime lastdate lasttrade",
    "forward": "forward fwd forwardprice impliedforward f",
    "discount": "discount discountfactor df",
    "bid": "bid bestbid bidprice bestbidprice bid1545 bideod pxbid",
    "ask": "ask bestoffer bestask askprice bestaskprice offer ask1545 askeod pxask",
    "price": "price mid midprice optionprice marketprice premium mark markprice settle settlement settleprice settlepr",
    "last": "last lastprice lastsale ltp close closeprice pxlast",
    "vol": "impliedvol impliedvolatility implvolatility iv ivol impvol implvol markiv midiv ivmid midvol marketvol "
    "blackvol volatility sigma vol",
    "bid_vol": "bidvol bidiv ivbid volbid bidimpliedvol",
    "ask_vol": "askvol askiv ivask volask askimpliedvol",
}
SIDED_ROLES = ("symbol", "bid", "ask", "price", "last", "vol", "bid_vol", "ask_vol", "last_trade")
_SIDE_WORDS = {"calls": 1, "call": 1, "ce": 1, "c": 1, "puts": -1, "put": -1, "pe": -1, "p": -1}


class Header(NamedTuple):
    role: str
    rank: int  # lower is preferred
    side: int = 0  # +1 for the calls' column, −1 for the puts'


def simplified(cell: Any) -> str:
    return re.sub(r"[^a-z0-9]", "", unicodedata.normalize("NFKD", text(cell)).lower())


def side_of(cell: Any) -> int:
    return _SIDE_WORDS.get(simplified(cell), 0)


class Vocabulary:
    """Header names by role, with the user's own `columns` ({role: header}) in front."""

    def __init__(self, names: Mapping[str, str], columns: Mapping[str, str] | None = None) -> None:
        self._known = {
            name: Header(role, rank) for role, listed in names.items() for rank, name in enumerate(listed.split())
        }
        self._own: dict[str, Header] = {}
        for role, name in (columns or {}).items():
            header = self._sided(simplified(role))
            if header is None and (header := self._sided(simplified(name))) is not None:
                name = role  # written the other way round, as pandas renames
            if header is None:
                raise ValueError(f"columns has no role {role!r}. The roles are {', '.join(names)}.")
            self._own[text(name).casefold()] = header._replace(rank=-1)

    def _sided(self, name: str) -> Header | None:
        if name in self._known:
            return self._known[name]
        for word, side in _SIDE_WORDS.items():
            for rest in (name.removeprefix(word), name.removesuffix(word)):
                if rest != name and rest in self._known and self._known[rest].role in SIDED_ROLES:
                    return self._known[rest]._replace(side=side)
        return None

    def recognise(self, cell: Any) -> Header | None:
        spelling = text(cell)
        if spelling.casefold() in self._own:
            return self._own[spelling.casefold()]
        # pandas numbers repeated headers, as in Bid.1; units follow in brackets, as in IV (%).
        bare = re.sub(r"\.\d+$|(?<=.)[(\[].*[)\]]$", "", spelling)
        return (
            self._sided(simplified(spelling))
            or self._sided(simplified(bare))
            or self._sided(simplified(bare).removesuffix("pct"))
        )

    def missing(self, cells: Sequence[Any]) -> list[str]:
        """The user's own names that are not among `cells`."""
        return sorted(set(self._own) - {text(cell).casefold() for cell in cells})
