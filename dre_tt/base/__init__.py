"""What every layer needs and none owns: errors, checked input, limits, reports, safe files and threads."""
