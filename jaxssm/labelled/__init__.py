"""Labels for users' data and results: dates, names and ArviZ. Private."""
