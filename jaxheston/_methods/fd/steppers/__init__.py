"""Time steps, one method to a file."""
