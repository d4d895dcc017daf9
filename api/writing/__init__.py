"""Numbers with their supported digits, users' text kept as text, and files written whole."""
