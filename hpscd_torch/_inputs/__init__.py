"""The one reader: from data and options as the caller holds them to a checked `Problem`."""
