"""Users' tables of starts, and DNA sequences."""
