"""Tables of contracts to price."""
