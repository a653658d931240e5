"""The guard (challenge-response, DPAR enforcement) and the CGuard resolver."""
