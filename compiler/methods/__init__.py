"""One folder for each method. `table.py` lists them, and `evident.py` comes before them all."""
