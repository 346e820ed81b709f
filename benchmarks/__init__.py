"""Speed and memory, beside QuantLib. Run `python -m benchmarks`."""
