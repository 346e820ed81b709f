"""Where the nodes go: the problem's lengths, the maps, the nodes and the presets."""
