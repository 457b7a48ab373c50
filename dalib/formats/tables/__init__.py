"""Tables of observations: CSV, NetCDF and DART's obs_seq in, CSV out."""
