"""The SQLite database: schema, migrations, writers and merge."""
