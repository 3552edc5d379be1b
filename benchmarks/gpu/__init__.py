"""Times on a device, and the host's overhead."""
