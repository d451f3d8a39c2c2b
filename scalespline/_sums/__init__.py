"""The second pass: rows to mergeable sufficient statistics, exactly or on the lattice."""
