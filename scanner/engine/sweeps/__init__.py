"""One probe for each target, and the rechecks that measure and repair what those missed."""
