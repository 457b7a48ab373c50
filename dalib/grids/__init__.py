"""Variables on grids: their coordinates, the locations of observations on them, and H."""
