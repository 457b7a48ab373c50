"""Twin experiments and studies. `running.py` lists their kinds, and runs them."""
