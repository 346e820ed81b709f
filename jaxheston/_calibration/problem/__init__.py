"""What is minimised: the parameters, the quotes' residuals and the penalties."""
