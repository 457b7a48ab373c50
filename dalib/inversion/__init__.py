"""Linear inverse problems y = H x + v, solved in the dual (Bocquet et al., 2010, section 6e)."""
