"""Open resolvers and their pools, derived from a survey's two logs."""
