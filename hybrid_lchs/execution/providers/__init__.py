"""One adapter for each kind of device, which holds all its quirks."""
