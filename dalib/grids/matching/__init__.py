"""From a table of observations to observations: its names, units, places and times against the fields."""
