"""A desk's day: the markets of many underlyings, profit by cause, scenarios and risk in buckets."""
