"""Plain helpers on arrays, which know neither equations nor finance."""
