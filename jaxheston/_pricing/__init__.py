"""The entry points that every method serves: price, greeks, solve and implied_vol."""
