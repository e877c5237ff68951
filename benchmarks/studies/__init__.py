"""Studies of tuning and of the presets. Each prints the tables that the manual shows."""
