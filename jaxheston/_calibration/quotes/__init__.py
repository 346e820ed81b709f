"""What is fitted: quotes, their volatilities, parity and screening."""
