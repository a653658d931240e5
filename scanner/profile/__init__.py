"""Asks a survey's open resolvers a few more questions."""
