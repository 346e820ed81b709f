"""Reading and writing files, and plots. Importing jaxheston does not load this package."""
