"""Real DNS programs, set up to know only the lab."""
