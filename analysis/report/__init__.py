"""What is made of a whole database: the HTML page, the exports and the status."""
