"""What a contract does to the values: payoff, exercise, barriers and dividends."""
