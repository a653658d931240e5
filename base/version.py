"""The version that the package, `--version` and the database records all use."""

VERSION = "1.2.0"
