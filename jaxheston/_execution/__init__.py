"""From inputs to solves: the plan, how it runs, and the compiled programs."""
