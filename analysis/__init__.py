"""Functions from the database to frozen results, and the views of those results."""
