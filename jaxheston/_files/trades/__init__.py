"""One strict reader of trades, for term sheets and for books in every format."""
