"""A miniature Internet with known ground truth, and the demo."""
