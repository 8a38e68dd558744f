"""From users' files to a `Network` and a `Case`."""
