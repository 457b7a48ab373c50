"""Tables of observations: a reader for each format that `formats.py` lists, and a CSV writer."""
