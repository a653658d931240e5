"""The DPAR landscape: from captures and AS tables to figures and records."""
