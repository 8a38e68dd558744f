"""The DSO's pages: static files that use only the public API."""
