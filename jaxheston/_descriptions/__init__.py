"""What is priced: the model, the market and the contract."""
