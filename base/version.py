"""The version that the package, `--version` and the database records all use."""

VERSION = "1.1.0"
