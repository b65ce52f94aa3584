"""What runs the cases, and what they are written with."""
