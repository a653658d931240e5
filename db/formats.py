"""The database's format: making it, migrating to it, and showing an older file as if it had been migrated."""

import sqlite3
from pathlib import Path

from sqlalchemy import Connection

from .schema import APPLICATION_ID, REVISION, metadata


def revision_of(connection: Connection) -> str | None:
    """The file's format, or None if it is empty."""
    if not connection.exec_driver_sql("SELECT 1 FROM sqlite_master WHERE name = 'alembic_version'").first():
        return None
    return connection.exec_driver_sql("SELECT version_num FROM alembic_version").scalar()


def create(connection: Connection) -> None:
    """Builds what the migrations would, without the quarter second that importing Alembic takes."""
    connection.exec_driver_sql(f"PRAGMA application_id = {APPLICATION_ID}")
    metadata.create_all(connection)
    connection.exec_driver_sql("CREATE TABLE alembic_version (version_num VARCHAR(32) NOT NULL PRIMARY KEY)")
    connection.exec_driver_sql("INSERT INTO alembic_version VALUES (?)", (REVISION,))


def upgrade(connection: Connection) -> None:
    from alembic import command, config

    settings = config.Config(attributes={"connection": connection})
    settings.set_main_option("script_location", str(Path(__file__).with_name("migrations")).replace("%", "%%"))
    command.upgrade(settings, REVISION)


def show_as_current(driver: sqlite3.Connection) -> None:
    """For this connection alone, a table that the file lacks is empty. A column that it lacks is NULL, or is worked
    out as its `formerly` says."""
    driver.execute("PRAGMA temp_store = MEMORY")
    for table in metadata.sorted_tables:
        stored = {row[1] for row in driver.execute(f"PRAGMA main.table_info({table.name})")}
        if not stored >= set(table.c.keys()):
            padded = ", ".join(f'"{c.name}"' if c.name in stored else f'NULL AS "{c.name}"' for c in table.c)
            rows = f"SELECT {padded} {f'FROM main.{table.name}' if stored else 'WHERE 0'}"
            worked_out = {c.name: c.info["formerly"] for c in table.c if c.name not in stored and "formerly" in c.info}
            columns = ", ".join(f"{worked_out.get(c.name, c.name)} AS {c.name}" for c in table.c)
            driver.execute(f"CREATE TEMP VIEW {table.name} AS SELECT {columns} FROM ({rows})")
