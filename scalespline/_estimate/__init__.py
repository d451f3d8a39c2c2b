"""A fit from start to end: it joins the passes over the data to the p × p solvers."""
