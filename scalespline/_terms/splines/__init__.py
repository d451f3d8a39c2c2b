"""Smooths on knots: thin plates, other splines and random fields."""
