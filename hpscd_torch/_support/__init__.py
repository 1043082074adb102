"""Small tools that every layer uses: devices, input checks, errors, randomness, progress."""
