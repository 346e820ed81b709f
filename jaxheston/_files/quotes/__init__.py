"""From cells to quotes: layouts and market conventions."""
