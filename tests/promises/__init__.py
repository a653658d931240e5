"""What each release promised, and the test that holds later ones to it."""
