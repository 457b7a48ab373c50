"""A file's table is matched to the background here: its names, units, locations and times."""
