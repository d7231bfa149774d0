"""Every use of Flower's private API."""
