"""Plays other resolvers' test scenarios against the iterator and the validator."""
