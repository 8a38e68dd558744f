"""Reading envelopes: the published design or else the fallback, and then any overrides."""
