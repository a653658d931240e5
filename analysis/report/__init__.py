"""What all views share: tables, figures, exports and the HTML page."""
