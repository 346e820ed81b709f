"""What each exchange or vendor leaves unsaid. A new one is an entry in `VENUES`."""

import dataclasses
from collections.abc import Collection

from jaxheston._files.quotes.months import ExpiryDay, read_expiry_day


@dataclasses.dataclass(frozen=True)
class Venue:
    name: str = ""

    # How it is known: by all the headers of one set, by its form of symbol, by a ticker or by words in the title.
    headers: tuple[str, ...] = ()
    symbols: tuple[str, ...] = ()
    tickers: Collection[str] = ()
    title: str | None = None

    # Hours of the day in `zone`. Without one, a date alone counts whole days.
    zone: str | None = None
    opens: float | None = None  # None if it trades around the clock
    settles: float = 0.0
    quoted_at: float = 0.0  # where the file has only a date
    morning_monthlies: Collection[str] = ()  # roots whose third-Friday series settle at the open
    morning_roots: Collection[str] = ()  # and those of which all series do
    saturday_is_friday: bool = False
    expiry_day: ExpiryDay | None = None  # where a file gives only the month

    exercise: str | None = None  # of all its options
    stocks_by_default: bool = False  # whether options on an unnamed underlying are taken for American
    on_future: bool = False
    strike_scale: float = 1.0
    underlying_price_is: str = "spot"
    in_coin: bool = False  # whether prices may be shares of the forward


# Weekly and afternoon-settled series of an index trade under their own roots.
SAME_UNDERLYING = {"SPXW": "SPX", "SPXQ": "SPX", "SPXPM": "SPX", "NDXP": "NDX", "RUTW": "RUT", "VIXW": "VIX"}
SAME_UNDERLYING |= {"코스피200": "KOSPI200"}
_US_INDICES = ("SPX", "XSP", "NDX", "XND", "RUT", "MRUT", "DJX", "VIX", "XEO", "MXEA", "MXEF", "GSPC")
_NSE_INDICES = ("NIFTY", "BANKNIFTY", "FINNIFTY", "MIDCPNIFTY", "NIFTYNXT50")
EUROPEAN_INDICES = {
    *_US_INDICES,
    *_NSE_INDICES,
    *("DAX", "ODAX", "SX5E", "OESX", "ESTX50", "SMI", "FTSE", "UKX", "CAC", "NKY", "N225", "HSI", "XJO", "SENSEX"),
    *("GDAXI", "STOXX50E", "AEX", "HSCEI", "KOSPI200", "OMXS30", "IBEX", "FTSEMIB", "CSI300", "NK225", "TXO", "TAIEX"),
    *("BTCUSD", "BTCUSDT", "BTC-USD", "ETHUSD", "ETHUSDT", "ETH-USD"),  # a bare BTC or ETH is a listed fund
}
VOLATILITY_INDICES = ("VIX", "VSTOXX", "V2TX", "OVS2")

# Cboe's specifications of SPX and of its Weeklys. Until February 2015, monthly series expired on the Saturday after
# the Friday on which they settled.
_US = Venue(
    name="US exchanges",
    zone="America/New_York",
    opens=9.5,
    settles=16.0,
    quoted_at=16.0,
    morning_monthlies=("SPX", "GSPC", "NDX", "RUT", "DJX"),
    morning_roots=("VIX", "VIXW"),
    saturday_is_friday=True,
    stocks_by_default=True,
)

VENUES = (
    Venue(
        name="Deribit",
        headers=("estimateddeliveryprice", "markiv underlyingindex"),
        symbols=("deribit",),
        zone="UTC",
        settles=8.0,
        quoted_at=8.0,
        exercise="european",
        underlying_price_is="forward",
        in_coin=True,
    ),
    Venue(
        name="the NSE",
        headers=("ltp chnginoi", "strikepr optiontyp", "tckrsymb xprydt", "changeinopeninterest underlyingvalue"),
        tickers=_NSE_INDICES,
        zone="Asia/Kolkata",
        opens=9.25,
        settles=15.5,
        quoted_at=15.5,
        exercise="european",
    ),
    Venue(name="the Osaka Exchange", tickers=("NK225", "N225", "NKY"), expiry_day=read_expiry_day("second Friday")),
    Venue(name="Barchart's futures pages", headers=("strike premium openint change time type",), on_future=True),
    Venue(name="the Korea Exchange", tickers=("KOSPI200",), expiry_day=read_expiry_day("second Thursday")),
    Venue(
        name="the Taiwan Futures Exchange",
        headers=("corp finalp",),
        tickers=("TXO", "TAIEX", "TAIFEX"),
        expiry_day=read_expiry_day("third Wednesday"),
    ),
    dataclasses.replace(
        _US, name="OptionMetrics", headers=("strikeprice cpflag", "strikeprice exdate"), strike_scale=1e3
    ),
    dataclasses.replace(_US, name="Cboe DataShop", headers=("bid1545",), quoted_at=15.75),
    dataclasses.replace(
        _US,
        headers=("underlyinglast cbid",),
        symbols=("occ",),
        tickers=(*_US_INDICES, "SPY", "QQQ", "IWM", "OEX"),
        title="stock quote and option quote",
    ),
)
UNKNOWN = Venue()


def recognise(headers: set[str], symbols: set[str], tickers: set[str], title: str) -> Venue:
    for venue in VENUES:
        by_headers = any(set(group.split()) <= headers for group in venue.headers)
        by_title = venue.title is not None and venue.title in title.lower()
        if by_headers or by_title or symbols & set(venue.symbols) or (tickers and tickers <= set(venue.tickers)):
            return venue
    return UNKNOWN
