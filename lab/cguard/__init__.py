"""The attack that CGuard is tried against."""
