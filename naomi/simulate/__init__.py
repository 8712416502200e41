"""Made-up countries whose data come from the model itself."""
