"""Across surveys: what changed, and what happened to one address."""
