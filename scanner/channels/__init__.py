"""Measures which high-confidence channels the servers of listed domains offer."""
