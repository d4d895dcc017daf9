"""Results and derivations as pictures, text, HTML and LaTeX."""
