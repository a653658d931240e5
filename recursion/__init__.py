"""Iteration from the root and DNSSEC validation, shared by the channel survey and CGuard."""
