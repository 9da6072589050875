"""All that has size n: sparse solvers, shifted systems, pencils and bases."""
