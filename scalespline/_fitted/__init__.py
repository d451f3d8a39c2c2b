"""What a fitted model holds, with the tables and tests that follow from it."""
