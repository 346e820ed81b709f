"""From bytes to cells: encodings, numbers, dates, headers and safe output."""
