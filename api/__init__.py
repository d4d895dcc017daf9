"""The Python interface. `public.py` lists the names that users may rely on."""
