"""Counts the queries in captures into the database."""
