"""What only models of format 1 need."""
