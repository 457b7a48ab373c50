"""Variables on grids: their coordinates, the stations on them, and H."""
