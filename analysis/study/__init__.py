"""Surveys as a study sees them: each with its profile, what changed between two, and what happened to one address."""
