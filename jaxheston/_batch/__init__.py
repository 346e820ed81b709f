"""Books, scenario grids and sharding over devices."""
