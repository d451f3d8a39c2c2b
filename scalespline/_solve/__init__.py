"""The p × p problem: criteria and their derivatives, the grid, Newton, and families."""
