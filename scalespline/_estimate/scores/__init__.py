"""What further passes over the rows say of a finished fit."""
