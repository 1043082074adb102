"""`standardize_`: starting a new network's hidden layers from data."""
